/**
 * Until the test ends, `wrapper` runs in place of a method of a class. It gets a function that makes
 * the original call, then the arguments, and then the object.
 */
export function intercept(t, { prototype }, method, wrapper) {
  const original = prototype[method];
  prototype[method] = function (...args) {
    return wrapper(() => original.apply(this, args), args, this);
  };
  t.teardown(() => (prototype[method] = original));
}
