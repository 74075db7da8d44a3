"use strict";
// Draws each board as a tile, in a row or on a map. The report's replay and the live page share it.

const UNDECIDED = 4;

/** The rectangle that the boards stay in, widened so that a row of boards still has an area. */
function arenaOf(places) {
  const ends = [0, 1].map((axis) => places.flat().reduce(
    ([low, high], xy) => [Math.min(low, xy[axis]), Math.max(high, xy[axis])], [Infinity, -Infinity]));
  const longest = Math.max(0.1, ...ends.map(([low, high]) => high - low));
  return ends.map(([low, high], axis) => {
    const size = Math.max(high - low, axis ? longest / 4 : longest);
    return { from: (low + high - size) / 2, size };
  });
}

/** Put the tiles on a map of `arena`, or in a row if that is null. */
function layOutTiles(stage, arena) {
  stage.classList.toggle("map", arena !== null);
  stage.classList.toggle("crowded", stage.children.length > 24);
  stage.style.aspectRatio = arena ? arena[0].size / arena[1].size : "";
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

/** `board` has opinion, preference, on_air, group, scored and xy, and perhaps weak. What is not known is null. */
function drawTile(tile, board, correct, arena) {
  const { opinion, weak, preference, xy } = board;
  const judge = (value) => (value === null || value === UNDECIDED ? "unknown" : value === correct ? "correct" : "wrong");
  const words = [`board ${tile.dataset.label}`];
  if (preference !== null) words.push(`source for ${preference}`);
  if (board.group) words.push(`in group ${board.group}${board.scored ? "" : ", not scored"}`);
  if (!board.on_air) words.push("off the air");
  words.push(opinion === null ? "not recorded" : opinion === UNDECIDED ? "undecided" : `opinion ${opinion} (${judge(opinion)})`);
  if (weak !== undefined && weak !== null) words.push(`weak opinion ${weak} (${judge(weak)})`);
  if (xy) {
    words.push(`at ${xy[0]}, ${xy[1]} m`);
    tile.style.left = `${(100 * (xy[0] - arena[0].from)) / arena[0].size}%`;
    tile.style.top = `${100 - (100 * (xy[1] - arena[1].from)) / arena[1].size}%`;
  }
  const label = words.join(", ");
  if (label === tile.title) return;
  tile.setAttribute("aria-label", (tile.title = label));
  tile.classList.toggle("source", preference !== null);
  tile.classList.toggle("grouped", Boolean(board.group));
  if (board.group) tile.querySelector(".name").textContent = board.group;
  tile.classList.toggle("silent", !board.on_air);
  for (const [name, value] of Object.entries(weak === undefined ? { opinion } : { opinion, weak })) {
    const mark = tile.querySelector(`.${name}`);
    mark.className = `${name} ${judge(value)}`;
    mark.textContent = tile.dataset[name] = value === UNDECIDED ? "–" : value ?? "?";
  }
}
