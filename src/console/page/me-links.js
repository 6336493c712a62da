// On the console's main page: offers to sign in, and links to the person's own page.

import { post } from "./api.js";
import { anchor, byId, element } from "./dom.js";

/** @type {{ url: string | null, principal: string | null } | null} */
const viewer = await post("me/viewer").catch(() => null);

if (viewer?.url) {
  /** @type {(label: string, path: string) => HTMLElement} */
  const linkTo = (label, path) => anchor(label, viewer.url + path);
  const signIn = `/_iamgate/sign-in?${new URLSearchParams({ rd: `/${location.hash}` })}`;
  const offer = viewer.principal
    ? [
        `You are signed in as ${viewer.principal}, who may not read all of it. `,
        linkTo("See your own access", "/me"),
        ", or ",
        linkTo("use another account", signIn),
        ".",
      ]
    : [linkTo("Sign in", signIn), " with your account, or use a token."];
  byId("sign-in").firstElementChild?.after(element("p", offer));
  document.querySelector(".top nav")?.append(linkTo("Your access", "/me"));
}
