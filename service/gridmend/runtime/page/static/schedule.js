// The chart of the schedule that the islands follow. The service draws it.

import { $, number, say } from "./dom.js";

const REDRAW_MS = 60000; // So that the line that marks the present moves on.

function isDark() {
  const theme = document.documentElement.dataset.theme;
  return theme === "dark" || (theme !== "light" && matchMedia("(prefers-color-scheme: dark)").matches);
}

/** Returns the function that takes each new state. The chart is fetched only while it is shown. */
export function offerSchedule() {
  let version = 0;

  function draw() {
    const source = `api/schedule.svg?theme=${isDark() ? "dark" : "light"}&v=${version}-${Math.floor(Date.now() / REDRAW_MS)}`;
    if ($("schedule").open && $("schedule-chart").getAttribute("src") !== source) $("schedule-chart").src = source;
  }

  $("show-schedule").addEventListener("click", () => {
    $("schedule").showModal();
    draw();
  });

  return ({ schedule, critical_h }) => {
    version = schedule;
    $("show-schedule").hidden = !schedule;
    if (!schedule) return $("schedule").close();
    const left = critical_h === null ? "" : `${number(critical_h, 1)} h`;
    say("show-schedule", left ? `Schedule: ${left} left` : "Schedule");
    say("schedule-left", left && `The critical loads have ${left} of supply left.`);
    draw();
  };
}
