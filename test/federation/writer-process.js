// Adds and attaches filesets until it is killed, and prints the name of each that is acknowledged.
import { openRepository } from '../../dist/federation/repository/open.js';
import { addingAll } from './setting.js';

const [cell, options, prefix] = process.argv.slice(2);
const repository = await openRepository(cell, JSON.parse(options));
for (let index = 0; ; index++) {
  await repository.update(addingAll([`${prefix}${index}`]));
  console.log(`${prefix}${index}`);
}
