// Only in `gridmend demo --stay`. These requests go to the simulator, and never to the service.

import { $ } from "./dom.js";

export function offerFaults(simulator, diagram, actions) {
  // The demo's link carries its token, which is made for that run.
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (token) {
    sessionStorage.setItem("token", token);
    sessionStorage.setItem("operator", "visitor");
    history.replaceState(null, "", location.pathname);
    actions.refresh();
  }
  const play = async (path, body) => actions.tell(await actions.post(`${simulator}/${path}`, body));
  diagram.onActivate = ({ element }) => $("armed").checked && play("toggle", { element });
  $("repair-all").addEventListener("click", () => play("repair", {}));
  $("demo").hidden = false;
}
