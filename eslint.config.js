import js from "@eslint/js";
import { defineConfig, globalIgnores } from "eslint/config";
import globals from "globals";
import ts from "typescript-eslint";

const unused = ["error", { argsIgnorePattern: "^_", varsIgnorePattern: "^_", ignoreRestSiblings: true }];

export default defineConfig(
  globalIgnores(["**/target/", "**/dist/", "**/.next/", "**/generated/"]),
  js.configs.recommended,
  {
    // Tests hold both Node code and functions that run in a page.
    languageOptions: { globals: { ...globals.node, ...globals.browser } },
    rules: { eqeqeq: ["error", "smart"], "prefer-const": "error", "no-unused-vars": unused },
  },
  {
    files: ["**/*.{ts,mts,cts,tsx}"],
    extends: [ts.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true, tsconfigRootDir: import.meta.dirname } },
    rules: { "@typescript-eslint/no-unused-vars": unused },
  },
  {
    // Fixtures that tests compile themselves, against the built package.
    files: ["tests/**/*.{ts,mts,cts,tsx}"],
    extends: [ts.configs.disableTypeChecked],
  },
);
