// The dialogs that choose a switch to act on: a feeder's head, or a manual switch.

import { $, fill, html, say } from "./dom.js";

function offer(opener, dialog, select, note, { choices, describe, act }) {
  const explain = () => say(note, describe($(select).value));
  $(select).addEventListener("change", explain);
  $(opener).addEventListener("click", () => {
    fill($(select), choices().map((id) => html("option", { value: id }, id)));
    explain();
    $(dialog).returnValue = "";
    $(dialog).showModal();
  });
  $(dialog).addEventListener("close", () => $(dialog).returnValue && act($(select).value, $(dialog).returnValue));
  return () => ($(opener).hidden = !choices().length);
}

/** Returns a function that brings the two buttons up to date. */
export function offerChoosers(network, actions) {
  const ids = (wanted) => network.model.switches.filter(wanted).map(({ id }) => id);
  const [breakers, manual] = [ids(({ kind, closed }) => kind === "breaker" && closed), ids((each) => each.manual)];
  const modes = () => new Map(Object.entries(network.state?.status?.feeder_modes ?? {}));
  const updates = [
    offer("open-feeders", "feeders", "feeder", "feeder-now", {
      choices: () => [...new Set([...breakers, ...modes().keys()])],
      describe: (id) => (modes().has(id) ? `Its own mode is ${modes().get(id)}.` : "It follows the site's mode."),
      act: (id, mode) => actions.setFeederMode(id, mode),
    }),
    offer("open-manual", "manual", "manual-switch", "manual-now", {
      choices: () => manual,
      describe(id) {
        const { closed, doubtful } = network.position(id);
        return doubtful ? "Its position is in doubt." : `The service takes it to be ${closed ? "closed" : "open"}.`;
      },
      act: (id, position) => actions.confirm(id, position),
    }),
  ];
  const update = () => {
    updates.forEach((each) => each());
    say("open-feeders", modes().size ? `Feeders (${modes().size} with own mode)` : "Feeders");
  };
  update();
  return update;
}
