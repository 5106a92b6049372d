import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import typescript from 'typescript-eslint';

// Imports point one way. Each directory of lib/ is listed with those that it may not import.
const FORBIDDEN_IMPORTS = {
  base: [
    'protocol',
    'transport',
    'state',
    'storage',
    'client',
    'server',
    'federation',
    'mount',
    'cli',
  ],
  protocol: ['transport', 'state', 'storage', 'client', 'server', 'federation', 'mount', 'cli'],
  transport: ['state', 'storage', 'client', 'server', 'federation', 'mount', 'cli'],
  state: ['storage', 'client', 'server', 'federation', 'mount', 'cli'],
  storage: ['state', 'client', 'server', 'federation', 'mount', 'cli'],
  client: ['state', 'storage', 'server', 'federation', 'mount', 'cli'],
  server: ['client', 'federation', 'mount', 'cli'],
  federation: ['mount', 'cli'],
  mount: ['state', 'storage', 'server', 'cli'],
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
  Object.entries(FORBIDDEN_IMPORTS).map(([directory, forbidden]) => ({
    files: [`lib/${directory}/**`],
    rules: {
      'no-restricted-imports': ['error', { patterns: forbidden.map((name) => `**/${name}/*`) }],
    },
  })),
);
