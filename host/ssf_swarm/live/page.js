// The live page. Each message from server.py has the parts of the state that have changed.
const part = (id) => document.getElementById(id);
const command = (path) => fetch(path, { method: "POST" }).catch(() => {});
const stage = part("boards");
let backdrop = { names: {}, links: [] }, drawn = null, tiles = [], rows = [], corners = [];

function build(boards) {
  stage.replaceChildren();
  part("health").replaceChildren();
  tiles = boards.map(({ id }) => addTile(stage, id, backdrop.names[id], false));
  rows = tiles.map((tile) => {
    const row = part("health").insertRow(), button = document.createElement("button");
    button.textContent = "Blink";
    tile.onclick = button.onclick = () => command(`blink/${tile.dataset.board}`);
    row.insertCell().append(button);
    row.insertCell().textContent = tile.dataset.label;
    row.insertCell().className = "wraps";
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

function drawCurve(curve) {
  const width = Math.max(60, curve.length - 1);
  const steps = curve.map(([trial, share], i) => `${i && trial === curve[i - 1][0] ? "L" : "M"}${i / width},${1 - share}`);
  part("curve").firstElementChild.setAttribute("d", steps.join(""));
}

function drawSwarm({ headline, correct, boards, curve }) {
  if (drawn !== backdrop) build(boards);
  drawn = backdrop;
  part("headline").textContent = headline;
  part("filled").textContent = correct === null ? "opinion 1" : "correct";
  part("curve-title").textContent = correct === null ? "Share that holds 1" : "Share that is right";
  // The map only ever grows, so that robots are seen to move and the room is not.
  const arena = boards.every(({ xy }) => xy) ? arenaOf([corners, boards.map(({ xy }) => xy)]) : null;
  if (arena) corners = [0, 1].map((end) => arena.map(({ from, size }) => from + end * size));
  layOutTiles(stage, arena);
  boards.forEach((board, i) => {
    drawTile(tiles[i], arena ? board : { ...board, xy: null }, correct ?? 1, arena);
    rows[i].cells[2].textContent = board.health;
    rows[i].className = board.health.startsWith("ok") ? "" : "failed";
  });
  drawCurve(curve);
}

const events = new EventSource("events");
events.onopen = () => (part("state").textContent = "");
events.onerror = () => (part("state").textContent = "Reconnecting…");
events.onmessage = ({ data }) => {
  const changed = JSON.parse(data);
  if (changed.backdrop) {
    backdrop = changed.backdrop;
    const { kind, plan, trials } = backdrop;
    part("kind").textContent = kind === "hardware" ? "Real boards." : `${kind} boards: simulated, not hardware.`;
    part("plan").textContent = plan && `${plan}. ${trials} trials, counted from 0.`;
  }
  if (changed.swarm) drawSwarm(changed.swarm);
  if (changed.progress) {
    const { task, share, left } = changed.progress;
    part("progress").value = share;
    part("task").textContent = left ? `${task}, ${left}` : task;
  }
  if (changed.ended) {
    events.close();
    part("state").textContent = changed.ended;
    part("stop").disabled = true;
  }
};
part("stop").onclick = () => {
  part("state").textContent = "Stopping…";
  command("stop");
};
