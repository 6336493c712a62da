// An OpenID provider for the example and the tests.
// It asks for no password, so it listens on loopback only.
// Usage: CLIENT_SECRET=… [TOKEN_SECONDS=…] node provider.js PORT [REDIRECT_URI…]

import { generateKeyPairSync, randomUUID } from "node:crypto";
import { text } from "node:stream/consumers";

import Provider from "oidc-provider";

const [port, ...redirectUris] = process.argv.slice(2);
const HOUR = 3600;
const TOKEN_SECONDS = Number(process.env.TOKEN_SECONDS ?? HOUR);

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
      client_id: "iamgate",
      client_secret: process.env.CLIENT_SECRET,
      redirect_uris: redirectUris,
    },
    // A public client for the command line. It must use PKCE, and may listen on any port.
    {
      client_id: "iamgate-cli",
      application_type: "native",
      token_endpoint_auth_method: "none",
      redirect_uris: ["http://127.0.0.1/", "http://127.0.0.1/callback"],
      grant_types: [
        "authorization_code",
        "refresh_token",
        "urn:ietf:params:oauth:grant-type:device_code",
      ],
    },
  ],
  jwks: { keys: [privateKey.export({ format: "jwk" })] },
  cookies: { keys: [randomUUID()] },
  claims: { email: ["email", "email_verified"], groups: ["groups"], profile: ["name"] },
  // iamgate reads only the ID token, so the claims must be there and not just at /userinfo.
  conformIdTokenClaims: false,
  ttl: {
    AccessToken: TOKEN_SECONDS,
    DeviceCode: HOUR,
    Grant: HOUR,
    IdToken: TOKEN_SECONDS,
    Interaction: HOUR,
    RefreshToken: HOUR,
    Session: HOUR,
  },
  issueRefreshToken: (_, client) => client.grantTypeAllowed("refresh_token"),
  findAccount: (_, email) => ({
    accountId: email,
    claims: () => ({ sub: email, email, email_verified: true, groups: ACCOUNTS.get(email) }),
  }),
  features: {
    devInteractions: { enabled: false },
    deviceFlow: {
      enabled: true,
      userCodeInputSource(context, form) {
        const button = '<button form="op.deviceInputForm">Continue</button>';
        context.body = page("Enter the code", form + button);
      },
      userCodeConfirmSource(context, form) {
        const button = '<button form="op.deviceConfirmForm">Continue</button>';
        context.body = page("Confirm the device", form + button);
      },
      successSource(context) {
        context.body = page("Device signed in", "");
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
  const grant = new provider.Grant({ accountId, clientId: String(params.client_id) });
  grant.addOIDCScope(String(params.scope));
  const result = { login: { accountId }, consent: { grantId: await grant.save() } };
  context.status = 303;
  context.redirect(await provider.interactionResult(context.req, context.res, result));
});

provider.listen(Number(port), "127.0.0.1");
