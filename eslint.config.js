import js from "@eslint/js";
import globals from "globals";

const CONSOLE = "src/console/page/**";

export default [
  { ignores: ["**/target/", ".tools/"] },
  js.configs.recommended,
  { rules: { eqeqeq: ["error", "smart"], "no-var": "error", "prefer-const": "error" } },
  { ignores: [CONSOLE], languageOptions: { globals: globals.node } },
  {
    files: [`${CONSOLE}/*.js`],
    languageOptions: { globals: globals.browser },
    rules: {
      // The console shows what users wrote, which must stay text.
      "no-restricted-properties": [
        "error",
        ...["innerHTML", "outerHTML", "insertAdjacentHTML"].map((property) => ({ property })),
      ],
    },
  },
];
