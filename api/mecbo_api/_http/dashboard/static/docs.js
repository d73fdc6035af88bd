// The API page.

import { isDark, onThemeChange } from "./theme.js";

const follow = () => document.documentElement.classList.toggle("dark-mode", isDark());
follow();
onThemeChange(follow);

// By default Swagger UI shows a badge from an online validator.
SwaggerUIBundle({
  url: "openapi.json",
  dom_id: "#swagger",
  deepLinking: true,
  validatorUrl: null,
  defaultModelsExpandDepth: 0,
});
