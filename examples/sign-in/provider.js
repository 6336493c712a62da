// An OpenID provider for the example. It asks for no password, so it listens on loopback only.
// Usage: CLIENT_SECRET=… node provider.js PORT APP_ORIGIN

import { generateKeyPairSync, randomUUID } from "node:crypto";
import { text } from "node:stream/consumers";

import Provider from "oidc-provider";

const [port, app] = process.argv.slice(2);
const HOUR = 3600;

/** Each account's groups. */
const ACCOUNTS = new Map([
  ["ana@example.com", ["wiki-admins@example.com"]],
  ["bo@example.com", []],
]);

/** @type {(title: string, body: string) => string} */
const page = (title, body) => `<!doctype html><title>${title}</title><h1>${title}</h1>${body}`;

const { privateKey } = generateKeyPairSync("rsa", { modulusLength: 2048 });

const provider = new Provider(`http://127.0.0.1:${port}`, {
  clients: [
    {
      client_id: "wiki",
      client_secret: process.env.CLIENT_SECRET,
      redirect_uris: [`${app}/oauth2/callback`],
      post_logout_redirect_uris: [`${app}/`],
    },
  ],
  jwks: { keys: [privateKey.export({ format: "jwk" })] },
  cookies: { keys: [randomUUID()] },
  claims: { email: ["email", "email_verified"], groups: ["groups"] },
  // iamgate reads only the ID token, so the claims must be there and not just at /userinfo.
  conformIdTokenClaims: false,
  ttl: { AccessToken: HOUR, Grant: HOUR, IdToken: HOUR, Interaction: HOUR, Session: HOUR },
  findAccount: (_, email) => ({
    accountId: email,
    claims: () => ({ sub: email, email, email_verified: true, groups: ACCOUNTS.get(email) }),
  }),
  features: {
    devInteractions: { enabled: false },
    rpInitiatedLogout: {
      logoutSource(context, form) {
        const button = '<button form="op.logoutForm" name="logout" value="yes">Sign out</button>';
        context.body = page("Sign out", form + button);
      },
    },
  },
});

provider.use(async (context, next) => {
  if (!context.path.startsWith("/interaction/")) return next();
  const { params } = await provider.interactionDetails(context.req, context.res);
  const accountId = new URLSearchParams(await text(context.req)).get("email") ?? "";
  if (!ACCOUNTS.has(accountId)) {
    const buttons = [...ACCOUNTS.keys()].map(
      (email) => `<p><button name="email" value="${email}">${email}</button></p>`,
    );
    context.body = page("Sign in", `<form method="post">${buttons.join("")}</form>`);
    return;
  }
  const grant = new provider.Grant({ accountId, clientId: "wiki" });
  grant.addOIDCScope(String(params.scope));
  const result = { login: { accountId }, consent: { grantId: await grant.save() } };
  context.status = 303;
  context.redirect(await provider.interactionResult(context.req, context.res, result));
});

provider.listen(Number(port), "127.0.0.1");
