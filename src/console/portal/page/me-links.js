// On the console's main page: offers to sign in, and links to the person's own page.

import { byId, element, having } from "./dom.js";

/** @type {{ url: string | null, principal: string | null } | null} */
const viewer = await fetch("me/viewer", { method: "POST" })
  .then((response) => response.json())
  .catch(() => null);

if (viewer?.url) {
  /** @type {(label: string, path: string) => HTMLElement} */
  const anchor = (label, path) => having(element("a", label), { href: viewer.url + path });
  const signIn = `/_iamgate/sign-in?${new URLSearchParams({ rd: `/${location.hash}` })}`;
  const offer = viewer.principal
    ? [
        `You are signed in as ${viewer.principal}, who may not read all of it. `,
        anchor("See your own access", "/me"),
        ", or ",
        anchor("use another account", signIn),
        ".",
      ]
    : [anchor("Sign in", signIn), " with your account, or use a token."];
  byId("sign-in").firstElementChild?.after(element("p", offer));
  document.querySelector(".top nav")?.append(anchor("Your access", "/me"));
}
