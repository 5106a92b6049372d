// Has the servers of this process forget where their files are, as they do after seeing 65,536 others.
import { RecentMap } from '../../dist/base/recent-map.js';

const tables = new Set();
const { set } = RecentMap.prototype;
RecentMap.prototype.set = function (key, value) {
  if (value.descriptors) tables.add(this);
  set.call(this, key, value);
};

export function expireHandles() {
  if (tables.size === 0) throw new Error('no table of handles has been seen');
  for (const table of tables) for (const map of [table.recent, table.older]) map.clear();
}
