// Loaded before all else in each test process. tap registers module hooks for coverage and mocks,
// which the tests do not use, and which cost each a second at its start.
'use strict';

const nodeModule = require('node:module');

nodeModule.register = () => {};
nodeModule.syncBuiltinESMExports();
