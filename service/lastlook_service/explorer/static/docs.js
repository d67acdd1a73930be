// Swagger UI on this server's schema.

const root = new URL(".", location.href);
const schema = await (await fetch(new URL("openapi.json", root))).json();

SwaggerUIBundle({
  dom_id: "#swagger-ui",
  // Only the browser knows the prefix that a proxy put in front of the routes.
  spec: { ...schema, servers: [{ url: root.href.replace(/\/$/, "") }] },
  tryItOutEnabled: true,
  validatorUrl: null, // the default is a public service
});
