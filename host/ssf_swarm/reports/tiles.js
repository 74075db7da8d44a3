"use strict";
// Draws each board as a tile, in a row or on a map. The report's replay and the live page share it.

const UNDECIDED = 4;

/** The rectangle that the boards stay in, widened so that a row of boards still has an area. */
function arenaOf(places) {
  const ends = [0, 1].map((axis) => places.flat().reduce(
    ([low, high], xy) => [Math.min(low, xy[axis]), Math.max(high, xy[axis])], [Infinity, -Infinity]));
  const longest = Math.max(0.1, ...ends.map(([low, high]) => high - low));
  return ends.map(([low, high], axis) => {
    const size = Math.max(high - low, axis ? longest / 2 : longest);
    return { from: (low + high - size) / 2, size };
  });
}

/** Put the tiles at their `places` on a map of `arena`, or in a row if that is null. */
function placeTiles(stage, arena, places) {
  stage.classList.toggle("map", arena !== null);
  stage.classList.toggle("crowded", stage.children.length > 24);
  stage.style.aspectRatio = arena ? arena[0].size / arena[1].size : "";
  if (!arena) return;
  const room = [stage.clientWidth, stage.clientHeight], tiles = [...stage.children];
  const size = [tiles[0].offsetWidth, Math.max(...tiles.map((tile) => tile.offsetHeight))];
  const taken = [];
  tiles.forEach((tile, i) => {
    const [across, up] = places[i].map((at, axis) => (at - arena[axis].from) / arena[axis].size);
    const spot = nearestFree([across, 1 - up].map((share, axis) => share * (room[axis] - size[axis])), size, room, taken);
    taken.push(spot);
    [tile.style.left, tile.style.top] = spot.map((at, axis) => `${(100 * at) / room[axis]}%`);
  });
}

/** The spot nearest to `wanted` where a tile hides no other, found along a spiral. */
function nearestFree(wanted, size, room, taken) {
  const isInside = (spot) => spot.every((at, axis) => at >= 0 && at <= room[axis] - size[axis]);
  const isClear = (spot) => taken.every((other) => other.some((at, axis) => Math.abs(at - spot[axis]) >= size[axis]));
  for (let step = 0, reach = 0; reach < Math.max(...room); reach = (size[0] / 8) * Math.sqrt(++step)) {
    const angle = 2.4 * step; // The golden angle covers the plane evenly.
    const spot = [wanted[0] + reach * Math.cos(angle), wanted[1] + reach * Math.sin(angle)];
    if (isInside(spot) && isClear(spot)) return spot;
  }
  return wanted;
}

function addTile(stage, id, name, hasWeak) {
  const tile = stage.appendChild(document.createElement("li"));
  for (const kind of hasWeak ? ["opinion", "weak", "name"] : ["opinion", "name"]) {
    const mark = tile.appendChild(document.createElement("span"));
    mark.className = kind;
    mark.setAttribute("aria-hidden", "true");
  }
  tile.dataset.board = id;
  tile.dataset.label = name ? `${name} (${id})` : id;
  tile.querySelector(".name").textContent = name ?? id;
  return tile;
}

/** `board` has opinion, preference, on_air, group, scored and xy, and perhaps weak and lost. What is not known is null. */
function drawTile(tile, board, correct) {
  const { opinion, weak, preference, xy } = board;
  const judge = (value) => (value === null ? "unknown" : value === UNDECIDED ? "undecided" : value === correct ? "correct" : "wrong");
  const words = [`board ${tile.dataset.label}`];
  if (preference !== null) words.push(`source for ${preference}`);
  if (board.group) words.push(`in group ${board.group}${board.scored ? "" : ", not scored"}`);
  if (!board.on_air) words.push("off the air");
  if (board.lost) words.push("lost");
  words.push(opinion === null ? "not recorded" : opinion === UNDECIDED ? "undecided" : `opinion ${opinion} (${judge(opinion)})`);
  if (weak !== undefined && weak !== null) words.push(`weak opinion ${weak} (${judge(weak)})`);
  if (xy) words.push(`at ${xy[0]}, ${xy[1]} m`);
  const label = words.join(", ");
  if (label === tile.title) return;
  tile.setAttribute("aria-label", (tile.title = label));
  tile.classList.toggle("source", preference !== null);
  tile.classList.toggle("grouped", Boolean(board.group));
  if (board.group) tile.querySelector(".name").textContent = board.group;
  tile.classList.toggle("silent", !board.on_air);
  tile.classList.toggle("lost", Boolean(board.lost));
  for (const [name, value] of Object.entries(weak === undefined ? { opinion } : { opinion, weak })) {
    const mark = tile.querySelector(`.${name}`);
    mark.className = `${name} ${judge(value)}`;
    mark.textContent = tile.dataset[name] = board.lost ? "✕" : value === UNDECIDED ? "–" : value ?? "?";
  }
}
