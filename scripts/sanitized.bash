# What scripts/fuzz and scripts/tsan share. They source it in the project's directory.

# Builds the named programs of test/fuzz/native.
build_programs() {
  cmake -B build-fuzz -DDAFS_FUZZ=ON -DCMAKE_CXX_COMPILER=clang++ >/dev/null
  cmake --build build-fuzz --parallel "$(nproc)" --target "$@" >/dev/null
}

# The sanitizers of clang 14 cannot start where the kernel randomizes 32 bits of an address. Some
# containers forbid switching that off.
run_program() {
  if setarch -R true 2>/dev/null; then setarch -R "build-fuzz/$1" "${@:2}"; else "build-fuzz/$1" "${@:2}"; fi
}
