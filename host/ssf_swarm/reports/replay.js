// The report's trial player, for the data that replay.py embeds in the page. The display depends
// only on the chosen trial and the slider. A board's state is opinion + 5 * weak opinion.

const part = (name) => document.getElementById(`replay-${name}`);
const [choice, slider, button, stage, placed] = ["trial", "time", "play", "boards", "placed"].map(part);
const { swarm, trials } = JSON.parse(part("data").textContent);
const hasWeak = swarm.has_weak, moments = swarm.epochs.map((epoch) => epoch.from_s);
const LONGEST_PLAY_S = 20; // A longer trial is sped up to play in this time.

let trial, arena, shownPlaces, frame = null;

const tiles = swarm.boards.map((id) => addTile(stage, id, swarm.names[id], hasWeak));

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

function showBoard(i, state, epoch, xy) {
  const board = { opinion: state && state % 5, preference: epoch.preferences[i], on_air: epoch.on_air[i], xy };
  Object.assign(board, { group: swarm.groups[i], scored: swarm.scored[i] });
  if (hasWeak) board.weak = state && Number(state >= 5);
  drawTile(tiles[i], board, epoch.correct);
}

function show() {
  const now = slider.valueAsNumber;
  const latest = (times) => Math.max(0, passed(times, now) - 1);
  const epoch = swarm.epochs[latest(moments)];
  const places = trial.places[latest(trial.places_s)];
  const states = trial.boards.map((board) => board && Number(board.states[passed(board.times_s, now)]));
  states.forEach((state, i) => showBoard(i, state, epoch, places?.[i]));
  if (places !== shownPlaces) layOut(places);

  const tally = (values) => `${values.filter((value) => value === epoch.correct).length} of ${values.length}`;
  const opinions = states.filter((state, i) => state !== null && epoch.on_air[i] && swarm.scored[i]).map((state) => state % 5);
  const weak = states.filter((state, i) => state !== null && epoch.weak_counted[i]).map((state) => Number(state >= 5));
  const whose = epoch.on_air.some((on, i) => on && swarm.scored[i] && !epoch.weak_counted[i]) ? "non-sources' " : "";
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

function layOut(places) {
  const onMap = arena !== null && placed.checked;
  shownPlaces = places;
  placeTiles(stage, onMap ? arena : null, places);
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
  shownPlaces = null;
  show();
}

choice.addEventListener("change", choose);
placed.addEventListener("change", () => layOut(shownPlaces));
window.addEventListener("resize", () => layOut(shownPlaces));
slider.addEventListener("input", () => (pause(), show()));
button.addEventListener("click", () => (frame === null ? play() : pause()));
part("earlier").addEventListener("click", () => skip(-1));
part("later").addEventListener("click", () => skip(+1));
// After Back, a browser restores the chosen trial only once this script has run.
window.addEventListener("pageshow", choose);
part("player").hidden = false;
choose();
