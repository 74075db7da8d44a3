"use strict";
// The report's trial player, for the data that replay.py embeds in the page. The display depends
// only on the chosen trial and the slider. A board's state is opinion + 2 * weak opinion.

const part = (name) => document.getElementById(`replay-${name}`);
const [choice, slider, button, stage, placed] = ["trial", "time", "play", "boards", "placed"].map(part);
const { swarm, trials } = JSON.parse(part("data").textContent);
const hasWeak = swarm.has_weak, moments = swarm.epochs.map((epoch) => epoch.from_s);
const LONGEST_PLAY_S = 20; // A longer trial is sped up to play in this time.

let trial, arena, frame = null;

const tiles = swarm.boards.map((id) => {
  const tile = part("tile").content.firstElementChild.cloneNode(true);
  tile.dataset.board = tile.querySelector(".name").textContent = id;
  return stage.appendChild(tile);
});

/** How many of the sorted `times` are at or before `now`. */
function passed(times, now) {
  let low = 0, high = times.length;
  while (low < high) {
    const middle = (low + high) >> 1;
    if (times[middle] <= now) low = middle + 1;
    else high = middle;
  }
  return low;
}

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

function showBoard(i, state, epoch, xy) {
  const tile = tiles[i], preference = epoch.preferences[i], correct = epoch.correct;
  const opinion = state === null ? "?" : state & 1, weak = state === null ? "?" : state >> 1;
  const judge = (value) => (state === null ? "unknown" : value === correct ? "correct" : "wrong");
  const words = [`board ${tile.dataset.board}`];
  if (preference !== null) words.push(`source for ${preference}`);
  if (!epoch.on_air[i]) words.push("off the air");
  words.push(state === null ? "not recorded" : `opinion ${opinion} (${judge(opinion)})`);
  if (hasWeak && state !== null) words.push(`weak opinion ${weak} (${judge(weak)})`);
  if (xy) words.push(`at ${xy[0]}, ${xy[1]} m`);
  const label = words.join(", ");
  if (xy) {
    tile.style.left = `${(100 * (xy[0] - arena[0].from)) / arena[0].size}%`;
    tile.style.top = `${100 - (100 * (xy[1] - arena[1].from)) / arena[1].size}%`;
  }
  if (label === tile.title) return;
  tile.setAttribute("aria-label", (tile.title = label));
  tile.classList.toggle("source", preference !== null);
  tile.classList.toggle("silent", !epoch.on_air[i]);
  for (const [name, value] of Object.entries(hasWeak ? { opinion, weak } : { opinion })) {
    const mark = tile.querySelector(`.${name}`);
    mark.className = `${name} ${judge(value)}`;
    mark.textContent = tile.dataset[name] = value;
  }
}

function show() {
  const now = slider.valueAsNumber;
  const latest = (times) => Math.max(0, passed(times, now) - 1);
  const epoch = swarm.epochs[latest(moments)];
  const places = trial.places[latest(trial.places_s)];
  const states = trial.boards.map((board) => board && Number(board.states[passed(board.times_s, now)]));
  states.forEach((state, i) => showBoard(i, state, epoch, places?.[i]));

  const tally = (values) => `${values.filter((value) => value === epoch.correct).length} of ${values.length}`;
  const opinions = states.filter((state, i) => state !== null && epoch.on_air[i]).map((state) => state & 1);
  const weak = states.filter((state, i) => state !== null && epoch.weak_counted[i]).map((state) => state >> 1);
  const whose = epoch.on_air.some((on, i) => on && !epoch.weak_counted[i]) ? "non-sources' " : "";
  const clock = `${now.toFixed(2)} s${epoch.after ? `, after ${epoch.after}` : ""}`;
  part("status").textContent = `${clock}: ${tally(opinions)} opinions`
    + (hasWeak ? ` and ${tally(weak)} ${whose}weak opinions` : "") + ` are correct (${epoch.correct}).`;
  slider.setAttribute("aria-valuetext", `${clock}, ${tally(opinions)} correct`);
}

function seek(now) {
  slider.value = now;
  show();
}

function pause() {
  cancelAnimationFrame(frame);
  frame = null;
  button.textContent = "Play";
}

function play() {
  const from = slider.valueAsNumber < Number(slider.max) ? slider.valueAsNumber : 0;
  const began = performance.now(), speed = Math.max(1, trial.length_s / LONGEST_PLAY_S);
  const advance = () => {
    const now = from + (speed * (performance.now() - began)) / 1000;
    seek(now);
    if (now < Number(slider.max)) frame = requestAnimationFrame(advance);
    else pause();
  };
  button.textContent = "Pause";
  advance();
}

/** Jump to the next (+1) or previous (-1) disturbance or change of a board's state. */
function skip(direction) {
  pause();
  const now = slider.valueAsNumber;
  const beyond = trial.boards.flatMap((board) => board?.times_s ?? []).concat(moments)
    .filter((time) => direction * (time - now) > 0);
  const nearer = (a, b) => (direction * (a - b) < 0 ? a : b);
  seek(beyond.reduce(nearer, direction > 0 ? Number(slider.max) : 0));
}

function layOut() {
  const onMap = arena !== null && placed.checked;
  stage.classList.toggle("map", onMap);
  stage.style.aspectRatio = onMap ? arena[0].size / arena[1].size : "";
  part("scale").textContent = onMap ? `(${arena.map((side) => side.size.toFixed(1)).join(" × ")} m)` : "";
}

function choose() {
  pause();
  trial = trials[choice.selectedIndex];
  arena = trial.places.length ? arenaOf(trial.places) : null;
  placed.parentElement.hidden = arena === null;
  slider.step = trial.step_s ?? "any";
  slider.max = trial.step_s ? (Math.ceil(trial.length_s / trial.step_s) * trial.step_s).toFixed(3) : trial.length_s;
  part("coarse").textContent = trial.step_s ? `This trial changes so often that it is shown every ${trial.step_s} s.` : "";
  layOut();
  show();
}

choice.addEventListener("change", choose);
placed.addEventListener("change", layOut);
slider.addEventListener("input", () => (pause(), show()));
button.addEventListener("click", () => (frame === null ? play() : pause()));
part("earlier").addEventListener("click", () => skip(-1));
part("later").addEventListener("click", () => skip(+1));
stage.classList.toggle("crowded", tiles.length > 24);
part("player").hidden = false;
choose();
