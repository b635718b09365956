// Signing in, and the operator's requests. The token stays in this tab, and is never a cookie.

import { $, count, kw, say, spoken } from "./dom.js";
import { crewOrder } from "./network.js";

const MODES = {
  off: "The service will follow the field, and plan nothing.",
  advise: "The service will send nothing until a plan is approved.",
  auto: "The service will operate switches without asking.",
};
const RESETS = {
  all: ["Reset everything?", "You vouch that every latched switch stands as it reports, and that every located fault is clear. What they keep dead may then be energised."],
  event: ["End the event?", "The present switch positions become the normal ones. What is dark now stays dark, and nothing is relieved or switched back."],
};
const ANSWER_MS = 6000;

export class Actions {
  #readOnly;
  #timer = 0;
  state = null;
  live = false;

  constructor(readOnly) {
    this.#readOnly = readOnly;
    $("sign-in").addEventListener("click", () => {
      if (!this.#signedIn) return $("signing").showModal();
      sessionStorage.removeItem("token");
      this.refresh();
    });
    $("signing-cancel").addEventListener("click", () => $("signing").close());
    $("signing").addEventListener("submit", (event) => {
      event.preventDefault();
      this.#signIn();
    });
    $("modes").addEventListener("click", ({ target: { dataset: { mode } } }) => {
      if (mode) this.#ask({ action: "mode", mode }, mode !== "off" && [`Set the mode to ${mode}?`, MODES[mode]]);
    });
    $("approve").addEventListener("click", () => {
      // The plan that was on show at the click: if another has come since, the service refuses.
      const { plan_id, steps, served_kw } = this.state.plan;
      const waiting = steps.filter((step) => step.state === "waiting");
      const manual = waiting.filter((step) => step.manual).length;
      const work = `${count(waiting.length, "step")} will be carried out${manual ? `, ${manual} of them by crews` : ""}`;
      const outcome = served_kw == null ? "." : `, to serve ${kw(served_kw)}.`;
      this.#ask({ action: "approve", plan_id }, [`Approve plan ${plan_id}?`, work + outcome]);
    });
    $("abort").addEventListener("click", () => this.#ask({ action: "abort", plan_id: this.state.plan.plan_id }));
    $("crew-done").addEventListener("click", () => {
      const step = crewOrder(this.state.plan);
      this.confirm(step.switch, step.action === "close" ? "closed" : "open");
    });
    $("reset-all").addEventListener("click", () => this.reset("all"));
    $("reset-event").addEventListener("click", () => this.reset("event"));
    this.refresh();
  }

  get #signedIn() {
    return !this.#readOnly && Boolean(sessionStorage.getItem("token"));
  }

  reset(element) {
    const vouch = this.state.status?.backfed.includes(element)
      ? "You vouch that its meter is wrong, and that the line is dead. Switches may then close onto it."
      : "You vouch that its last report is true and that it is clear. What it keeps dead may then be energised.";
    this.#ask({ action: "reset", element }, RESETS[element] ?? [`Reset ${spoken(element)}?`, vouch]);
  }

  confirm(id, position) {
    const vouch = "You vouch that a crew has seen it so. The service may then energise lines beside it at once.";
    this.#ask({ action: "confirm", element: `switch:${id}`, position }, [`Confirm that ${id} is ${position}?`, vouch]);
  }

  setFeederMode(feeder, choice) {
    const mode = choice === "site" ? null : choice;
    const question = mode ? [`Set feeder ${feeder} to ${mode}?`, `On that feeder: ${MODES[mode]}`] : [`Let feeder ${feeder} follow the site?`, MODES[this.state.mode]];
    this.#ask({ action: "mode", feeder, mode }, mode !== "off" && question);
  }

  refresh() {
    const who = sessionStorage.getItem("operator");
    say("sign-in", this.#readOnly ? "Read-only" : this.#signedIn ? `Sign out ${who}` : "Sign in");
    $("sign-in").disabled = this.#readOnly;
    for (const button of document.querySelectorAll("main .acts, header .acts, dialog .acts")) {
      // Changing a row would have it replaced, and lose the focus. The styles hide these instead.
      if (button.closest("#alarms")) continue;
      button.disabled = this.#readOnly || !this.live || button.dataset.idle === "true";
    }
    document.body.classList.toggle("read-only", this.#readOnly);
  }

  /** Gives `ok`, and either the answer's `body` or the `reason` for refusal. */
  async post(url, body, token = sessionStorage.getItem("token")) {
    const headers = { Authorization: `Bearer ${token}`, "Content-Type": "application/json" };
    try {
      const signal = AbortSignal.timeout(10000);
      const response = await fetch(url, { method: "POST", headers, body: JSON.stringify(body), signal });
      const isJson = response.headers.get("Content-Type")?.includes("json");
      const answer = isJson ? await response.json() : { reason: await response.text() };
      if (response.status === 401) sessionStorage.removeItem("token");
      return { ok: response.ok, body: answer, reason: response.ok ? answer.reason : `Refused: ${answer.reason}` };
    } catch {
      return { ok: false, reason: "No answer came, so it may or may not have been done." };
    } finally {
      this.refresh();
    }
  }

  tell({ ok, reason }) {
    $("answer").className = ok ? "" : "refused";
    say("answer", reason[0].toUpperCase() + reason.slice(1));
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => say("answer", ""), ANSWER_MS * (ok ? 1 : 3));
  }

  async #signIn() {
    const token = $("token").value.trim();
    const { ok, reason } = await this.post("api/token", {}, token);
    say("signing-error", ok ? "" : reason);
    $("token").value = "";
    if (!ok) return;
    sessionStorage.setItem("token", token);
    sessionStorage.setItem("operator", $("operator").value.trim());
    $("signing").close("yes");
    this.refresh();
  }

  /** What stops the switching needs no confirmation. */
  async #ask(request, question) {
    if (!this.#signedIn && !(await agreed($("signing")))) return;
    if (question) {
      say("question", question[0]);
      say("consequence", question[1]);
      if (!(await agreed($("confirming")))) return;
    }
    this.tell(await this.post("api/request", { ...request, operator: sessionStorage.getItem("operator") }));
  }
}

function agreed(dialog) {
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => resolve(dialog.returnValue === "yes"), { once: true });
  });
}
