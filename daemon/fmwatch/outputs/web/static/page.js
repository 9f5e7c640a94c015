// The server draws everything. This fetches the parts, and says so when they stop coming.
"use strict";

const LOST_MS = 6000;
const byId = (id) => document.getElementById(id);
const callsign = document.title;
let span = "1h";
let heard = { steady: performance.now(), wall: Date.now() };

// The steady clock stops while a phone sleeps, and the wall clock can be set back.
const silenceMs = () => Math.max(performance.now() - heard.steady, Date.now() - heard.wall);

function showContact() {
  const seconds = Math.floor(silenceMs() / 1000);
  const lost = silenceMs() > LOST_MS;
  document.body.classList.toggle("lost", lost);
  byId("lost").hidden = !lost;
  byId("silence").textContent = seconds < 120 ? `${seconds} s` : `${Math.floor(seconds / 60)} min`;
  document.title = `${lost ? "Stale" : byId("headline").querySelector("h1").textContent} · ${callsign}`;
}

function widthOf(id) {
  const columns = getComputedStyle(byId(id)).gridTemplateColumns;
  return Math.round(parseFloat(columns)) || 520;
}

// Returns a function that fetches the part at once.
function follow(id, everyMs, query = () => ({})) {
  let timer, shown, turn = 0;
  async function refresh() {
    clearTimeout(timer);
    const mine = ++turn;
    let html = null;
    try {
      const url = new URL(`part/${id}?${new URLSearchParams(query())}`, location.origin + location.pathname);
      const response = await fetch(url, { signal: AbortSignal.timeout(id === "now" ? 5000 : 20000) });
      if (response.ok) html = await response.text();
    } catch {
      // Shown below as an old part.
    }
    if (mine !== turn) return;
    byId(id).classList.toggle("old", html === null);
    if (html !== null && html !== shown) byId(id).innerHTML = shown = html;
    if (html !== null && id === "now") heard = { steady: performance.now(), wall: Date.now() };
    showContact();
    timer = setTimeout(refresh, html === null ? 2000 : everyMs);
  }
  refresh();
  return refresh;
}

const refreshHistory = follow("history", 20000, () => ({ span, width: widthOf("history") }));
const others = [
  follow("now", 1000),
  follow("spectra", 3000, () => ({ width: widthOf("spectra") })),
  follow("events", 4000),
];
setInterval(showContact, 500);
document.addEventListener("visibilitychange", () => {
  if (!document.hidden) [refreshHistory, ...others].forEach((refresh) => refresh());
});
byId("spans").addEventListener("click", ({ target }) => {
  if (!target.value) return;
  span = target.value;
  for (const button of byId("spans").children) button.setAttribute("aria-pressed", button === target);
  refreshHistory();
});
