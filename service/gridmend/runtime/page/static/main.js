// Starts the page, and keeps it fed. Whenever it is not live, it says so.

import { Actions } from "./actions.js";
import { showAttention } from "./attention.js";
import { offerChoosers } from "./choosers.js";
import { offerFaults } from "./demo.js";
import { Diagram } from "./diagram.js";
import { $, clock, kw, number, press, say } from "./dom.js";
import { Events, Trend } from "./history.js";
import { Network } from "./network.js";
import { showPlan } from "./plan.js";
import { offerSchedule } from "./schedule.js";

const SILENCE_MS = 7000;
const RETRY_MS = 1500;
const SIGNS = { normal: "✓", plan: "►", warn: "◆", alarm: "▲" };

function setTheme(theme) {
  document.documentElement.dataset.theme = theme;
  localStorage.setItem("theme", theme);
  say("theme", `Theme: ${theme}`);
}

function headline(tone, title, rest) {
  $("summary").className = tone;
  say("sign", SIGNS[tone]);
  say("headline", title);
  say("subline", rest);
  document.title = `${title} · ${$("site").textContent} · gridmend`;
}

async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(60000) });
  if (!response.ok) throw new Error(await response.text());
  return response.text();
}

const getFixed = () => Promise.all([get("api/site"), get("api/diagram")]);

function start(fixed) {
  const [site, model] = fixed.map((text) => JSON.parse(text));
  const network = new Network(model);
  const [diagram, actions] = [new Diagram(network), new Actions(site.read_only)];
  const [trend, events] = [new Trend(model.load_kw), new Events()];
  const reveal = (element, zone) => diagram.reveal(element, zone);
  const updateChoosers = offerChoosers(network, actions);
  const updateSchedule = offerSchedule();
  let [problem, heardAt] = [null, null];
  say("site", site.site + (model.name ? ` · ${model.name}` : ""));
  if (site.simulator) offerFaults(site.simulator, diagram, actions);

  function summarise(live) {
    actions.live = live;
    actions.refresh();
    document.body.classList.toggle("lost", !live);
    if (problem) headline("alarm", "Service not ready", `${problem}: nothing is commanded, and the diagram may be out of date`);
    else if (live) headline(...network.verdict());
  }

  const takers = {
    state(state) {
      network.take((actions.state = state));
      say("served-share", `${number(Math.floor((1000 * state.served_kw) / model.load_kw + 1e-6) / 10 || 0, 1)}% served`);
      say("served-kw", `${number(state.served_kw)} of ${kw(model.load_kw)}`);
      press($("modes"), ({ mode }) => mode === state.mode);
      showPlan(state, reveal);
      showAttention(network, reveal, (element) => actions.reset(element));
      updateChoosers();
      updateSchedule(state);
      diagram.redraw();
      summarise(true);
    },
    readiness(body) {
      problem = body.problem;
      summarise(actions.live);
    },
    clock(now) {
      trend.now = now;
      trend.draw();
    },
    trend(points) {
      trend.points = points;
      trend.draw();
    },
    history: (body) => events.take(body),
  };

  function listen() {
    const socket = new WebSocket(new URL("api/live", location.href).href.replace(/^http/, "ws"));
    let watchdog = setTimeout(lose, SILENCE_MS);
    socket.onclose = lose;
    socket.onmessage = ({ data }) => {
      const { kind, body } = JSON.parse(data);
      takers[kind](body);
      clearTimeout(watchdog);
      [heardAt, watchdog] = [new Date(), setTimeout(lose, SILENCE_MS)];
    };

    function lose() {
      clearTimeout(watchdog);
      socket.onclose = socket.onmessage = problem = null;
      socket.close();
      summarise(false);
      headline("alarm", "Not live", heardAt ? `no word from the service since ${clock(heardAt)}` : "the service does not answer, or has too many pages open");
      setTimeout(rejoin, RETRY_MS);
    }
  }

  /** The service may have come back with another network. */
  async function rejoin() {
    const now = await getFixed().catch(() => null);
    if (!now) setTimeout(rejoin, RETRY_MS);
    else if (now.some((text, at) => text !== fixed[at])) location.reload();
    else listen();
  }

  listen();
}

setTheme(localStorage.getItem("theme") ?? "system");
$("theme").addEventListener("click", () => {
  setTheme({ system: "light", light: "dark" }[document.documentElement.dataset.theme] ?? "system");
});
getFixed().then(start, (error) => {
  headline("alarm", "Not live", error.message);
  setTimeout(() => location.reload(), SILENCE_MS);
});
