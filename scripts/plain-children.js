// Loaded before each test file. tap would put its module loader into every process that a test
// starts, whatever environment the test gives it. That loader catches signals, and takes longer to
// start than most commands take to run.
import processOnSpawn from 'process-on-spawn';

processOnSpawn.removeAllListeners();
