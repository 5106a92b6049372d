import { dirname, relative, resolve } from 'node:path';

import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import typescript from 'typescript-eslint';

// Imports point one way. Each directory of lib/ is listed with all the others that it may import.
const BENEATH_ALL = ['base', 'protocol', 'transport'];
const IMPORTS = {
  base: [],
  protocol: ['base'],
  transport: ['base', 'protocol'],
  auth: BENEATH_ALL,
  state: [...BENEATH_ALL, 'storage'],
  storage: [...BENEATH_ALL, 'auth'],
  client: [...BENEATH_ALL, 'auth'],
  server: [...BENEATH_ALL, 'auth', 'state', 'storage'],
  federation: [...BENEATH_ALL, 'auth', 'state', 'storage', 'client', 'server'],
  mount: [...BENEATH_ALL, 'auth', 'client'],
  cli: [
    ...BENEATH_ALL,
    'auth',
    'state',
    'storage',
    'client',
    'server',
    'federation',
    'mount',
    'serve.js',
    'index.js',
  ],
};
const LIB = resolve(import.meta.dirname, 'lib');

/** It goes by where a path leads, since `auth` is also a directory of the server. It sees `import()` too. */
const direction = {
  create({ filename, report }) {
    const partOf = (path) => relative(LIB, path).split('/')[0];
    const own = partOf(filename);
    const check = ({ source }) => {
      if (!String(source?.value).startsWith('.')) return;
      const part = partOf(resolve(dirname(filename), source.value));
      if (part !== own && part !== '..' && !IMPORTS[own]?.includes(part))
        report({ node: source, message: `lib/${own} may not import lib/${part}` });
    };
    return {
      'ImportDeclaration, ImportExpression, ExportNamedDeclaration, ExportAllDeclaration': check,
    };
  },
};

export default defineConfig(
  { ignores: ['build*/', 'dist/', '.tap/'] },
  js.configs.recommended,
  {
    languageOptions: { globals: globals.node },
    rules: { eqeqeq: 'error', 'prefer-const': 'error' },
  },
  {
    files: ['**/*.ts'],
    extends: [typescript.configs.strictTypeChecked],
    languageOptions: { parserOptions: { project: './tsconfig.check.json' } },
    rules: {
      '@typescript-eslint/explicit-module-boundary-types': 'error',
      '@typescript-eslint/restrict-template-expressions': ['error', { allowNumber: true }],
    },
  },
  {
    files: ['lib/*/**/*.ts'],
    plugins: { layers: { rules: { direction } } },
    rules: { 'layers/direction': 'error' },
  },
);
