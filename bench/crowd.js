// Sessions that each have a file open, and do nothing but keep their lease.
//
//   node crowd.js URL COUNT
import { connect } from 'dafs-native';

const [url = '', count = ''] = process.argv.slice(2);
const files = [];
while (files.length < Number(count)) {
  const client = await connect(url, { transport: files.length % 2 === 0 ? 'shm' : 'tcp' });
  files.push(await client.open('data'));
}
console.log('idle');
setInterval(() => files.length, 3_600_000);
