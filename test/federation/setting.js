import { addFileset, attach } from '../../dist/federation/namespace/changes.js';
import { keyOf } from '../../dist/federation/namespace/items.js';
import { openRepository } from '../../dist/federation/repository/open.js';

export async function open(t, cell, options, known) {
  const repository = await openRepository(cell, options, known);
  t.teardown(() => repository.close());
  return repository;
}

/** All that a namespace holds, in a form that can be compared. */
export function contentsOf(namespace) {
  const items = Object.fromEntries([...namespace.items()].map((item) => [keyOf(item), item]));
  return { ...namespace.head, items };
}

export function namesIn(namespace) {
  return namespace
    .all('fileset')
    .map(({ name }) => name)
    .sort();
}

export const urlOf = (name) => `dafs://127.0.0.1:1/${encodeURIComponent(name)}`;

/** A decision that adds a fileset. */
export const adding = (name) => (namespace) => addFileset(namespace, name, urlOf(name));

/** A decision that adds these filesets, and attaches each under its name, all in one change. */
export const addingAll = (names) => (namespace) => {
  const put = names.flatMap((name) => adding(name)(namespace).put);
  const added = namespace.with({ put });
  return { put: [...put, ...names.flatMap((name) => attach(added, name, name).put)] };
};
