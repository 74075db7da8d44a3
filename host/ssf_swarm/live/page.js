// The live page. Each message from server.py has the parts of the state that have changed.
const part = (id) => document.getElementById(id);
const say = (id, text) => (part(id).textContent = text);
const command = (path) => fetch(path, { method: "POST" }).catch(() => {});
const stage = part("boards");
const POLL_S = 0.5; // The time between two pictures.
const MOST_NAMED = 3; // Boards in trouble that are named at the top.
// By opinion: its name, and the colour and dashes of its curve.
const CURVES = [["0", "#d55e00", "7 4"], ["1", "#0072b2", ""], ["2", "#009e73", "2 3"], ["3", "#cc79a7", "9 3 2 3"], ["undecided", "#555", "1 6"]];
let backdrop = { names: {}, links: [] }, drawn = null, tiles = [], rows = [], corners = [];
let sweep = "";
let picture = null; // When the last one came, and how old it was then.

function blink(tile) {
  say("answer", `Asked board ${tile.dataset.label} to blink. It answers with the next picture.`);
  command(`blink/${tile.dataset.board}`);
}

function build(boards) {
  stage.replaceChildren();
  part("health").replaceChildren();
  part("swarm").style.display = "";
  tiles = boards.map(({ id }) => addTile(stage, id, backdrop.names[id], false));
  rows = tiles.map((tile) => {
    const row = part("health").insertRow(), button = document.createElement("button");
    button.textContent = "Blink";
    tile.onclick = button.onclick = () => blink(tile);
    row.insertCell().append(button);
    row.insertCell().textContent = tile.dataset.label;
    row.insertCell();
    return row;
  });
  drawLinks();
}

function drawLinks() {
  const { links } = backdrop, canvas = part("links"), pen = canvas.getContext("2d");
  part("links-part").hidden = links.length !== tiles.length;
  if (part("links-part").hidden) return;
  canvas.width = canvas.height = links.length;
  let weakest = [Infinity];
  links.forEach((row, to) => row.forEach((share, from) => {
    pen.fillStyle = `rgba(0, 114, 178, ${share})`;
    pen.fillRect(from, to, 1, 1);
    if (from !== to && share < weakest[0]) weakest = [share, tiles[from], tiles[to]];
  }));
  const [share, from, to] = weakest;
  part("weakest").textContent = `The weakest is ${from.dataset.label} to ${to.dataset.label}: ${Math.round(100 * share)}% of frames.`;
}

/** Each point is a trial, its correct opinion, and the share of each opinion. */
function drawCurves(points, correct) {
  const width = Math.max(60, points.length - 1), start = width - points.length + 1;
  const path = (share, [, colour, dashes]) => {
    const steps = points.map((point, i) => `${i && point[0] === points[i - 1][0] ? "L" : "M"}${(start + i) / width},${1 - share(point)}`);
    return `<path d="${steps.join("")}" stroke="${colour}" stroke-dasharray="${dashes}"/>`;
  };
  const held = [...CURVES.keys()].filter((opinion) => points.some(([, , shares]) => shares[opinion]));
  const several = held.some((opinion) => opinion > 1) ? held : [];
  const sample = ([name, colour, dashes]) => `<span><svg viewBox="0 0 30 2"><path d="M0,1H30" stroke="${colour}" stroke-dasharray="${dashes}"/></svg>${name}</span>`;
  part("curve").innerHTML = several.length
    ? several.map((opinion) => path(([, , shares]) => shares[opinion], CURVES[opinion])).join("")
    : path(([, right, shares]) => shares[right ?? 1], CURVES[1]);
  part("curve-key").innerHTML = several.map((opinion) => sample(CURVES[opinion])).join("");
  say("curve-title", several.length ? "Share of each opinion" : correct === null ? "Share that holds 1" : "Share that is right");
  say("curve-from", `${Math.round(width * POLL_S)} s${correct === null ? "" : " of trials"} ago`);
}

/** Boards in trouble come first in the table, and are named at the top of the page. */
function drawHealth(boards) {
  const troubled = boards.map(({ health, lost }) => lost || !/^ok|^$/.test(health));
  boards.forEach(({ health }, i) => {
    rows[i].cells[2].textContent = health;
    rows[i].className = troubled[i] ? "failed" : "";
  });
  const ordered = [...rows.filter((_, i) => troubled[i]), ...rows.filter((_, i) => !troubled[i])];
  if (ordered.some((row, i) => row !== part("health").rows[i])) part("health").append(...ordered);
  const named = (health, label) => (health.includes(label) ? health : `${label}: ${health.replace(/^ok.*/, "it is not heard.")}`);
  const lines = boards.flatMap(({ health }, i) => (troubled[i] ? named(health, tiles[i].dataset.label) : []));
  const more = lines.length > MOST_NAMED ? [`${lines.length - MOST_NAMED} more are under Health.`] : [];
  say("trouble", [...lines.slice(0, MOST_NAMED), ...more].join("\n"));
}

function drawSwarm({ headline, correct, boards, curve, age_s }) {
  if (drawn !== backdrop) build(boards);
  drawn = backdrop;
  picture = { at: performance.now(), age_s };
  say("headline", headline);
  say("filled", correct === null ? "opinion 1" : "correct");
  // The map only ever grows, so that robots are seen to move and the room is not.
  const places = boards.map(({ xy }) => xy);
  const arena = places.every(Boolean) ? arenaOf([corners, places]) : null;
  if (arena) corners = [0, 1].map((end) => arena.map(({ from, size }) => from + end * size));
  boards.forEach((board, i) => drawTile(tiles[i], board, correct ?? 1));
  placeTiles(stage, arena, places);
  for (const entry of part("key").querySelectorAll("[data-for]")) entry.hidden = !stage.querySelector(entry.dataset.for);
  drawCurves(curve, correct);
  drawHealth(boards);
  sayAge();
}

function sayAge() {
  if (!picture) return;
  const age_s = picture.age_s + Math.max(POLL_S, (performance.now() - picture.at) / 1000);
  say("age", age_s <= 1 ? "The picture is under 1 s old." : `The picture lags: it is up to ${age_s.toFixed(age_s < 10 ? 1 : 0)} s old.`);
}

function end(state, lines) {
  say("state", state);
  say("result", lines.join("\n"));
  part("working").hidden = true;
  if (!picture) say("headline", state);
}

const clock = setInterval(sayAge, 250);
const events = new EventSource("events");
events.onopen = () => {
  end("", []);
  say("headline", "Starting");
  part("working").hidden = false;
};
events.onerror = () => end("No answer.", ["The command has ended or was killed. Boards finish the trials that they were given: `ssf stop` stops them, and `ssf fetch` gets their logs."]);
events.onmessage = ({ data }) => {
  const changed = JSON.parse(data);
  if (changed.backdrop) {
    backdrop = changed.backdrop;
    const { kind, plan, trials } = backdrop;
    say("kind", kind === "hardware" ? "Real boards." : `${kind} boards: simulated, not hardware.`);
    say("plan", plan && `${plan}. ${trials === 1 ? "One trial" : `${trials} trials, counted from 0`}.`);
  }
  if (changed.swarm) drawSwarm(changed.swarm);
  if (changed.answer) say("answer", changed.answer);
  sweep = changed.sweep ?? sweep;
  if (sweep) say(picture ? "sweep" : "headline", sweep);
  if (changed.progress) {
    part("progress").value = changed.progress.share;
    say("task", changed.progress.text);
  }
  if (changed.ended) {
    events.close();
    clearInterval(clock);
    end(changed.ended, changed.result);
    say("age", picture ? "This is the last picture." : "");
    for (const button of document.querySelectorAll("button")) button.disabled = true;
    for (const tile of tiles) tile.onclick = null;
  }
};
part("stop").onclick = () => {
  say("state", "Stopping…");
  command("stop");
};
