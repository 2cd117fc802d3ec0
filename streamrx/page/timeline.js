// Frames, power and spectrum against time. timeline.py packs the data. Positions are in samples.
"use strict";
(async () => {
  const $ = (id) => document.getElementById(id);
  const data = JSON.parse($("data").textContent);
  const HINT = "Scroll to zoom, drag to move, and click a frame. The arrow keys step through the frames.";
  const LEFT = 92, RIGHT = 74, LANE = 18, POWER = 130, SPECTRUM = 320, GAP = 18, AXIS = 40;
  const INK = "#1c2128", FAINT = "#57606a", GRID = "#e4e7eb", LOST = "#d0d4d9", NARROWEST = 64;

  // Unpacking

  async function inflated(text) {
    const letters = atob(text), bytes = new Uint8Array(letters.length);
    for (let n = 0; n < bytes.length; n++) bytes[n] = letters.charCodeAt(n);
    const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
    return new Uint8Array(await new Response(stream).arrayBuffer());
  }

  async function integers(packed, areSteps) {
    const planes = await Promise.all(packed.map(inflated)), values = new Float64Array(planes[0].length);
    for (let n = 0, sum = 0; n < values.length; n++) {
      let size = 0;
      for (let plane = planes.length - 1; plane > 0; plane--) size = size * 256 + planes[plane][n];
      size = size * 128 + (planes[0][n] >> 1);
      values[n] = sum = (areSteps ? sum : 0) + (planes[0][n] & 1 ? -size : size);
    }
    return values;
  }

  async function layerOf(packed) {
    const levels = await inflated(packed.levels), cells = levels.length / packed.rows;
    const decibels = (level) => packed.top + (level - 255) * packed.step;
    const linear = Float64Array.from({ length: 256 }, (_, level) => 10 ** (decibels(level) / 10));
    return { ...packed, levels, cells, decibels, linear, end: packed.first + cells * packed.width };
  }

  const layers = { power: [await layerOf(data.power)], spectrum: [await layerOf(data.spectrum)] };
  for (const closeUp of data.closeUps) {
    for (const kind in layers) layers[kind].push(await layerOf(closeUp[kind]));
  }
  const marks = {};
  for (const key in data.marks) marks[key] = await integers(data.marks[key], key === "index" || key === "start");
  const described = JSON.parse(new TextDecoder().decode(await inflated(data.descriptions)));
  const descriptions = new Map(described.map((each) => [each.frame, each]));
  const closeUps = new Set(data.closeUps.map((each) => each.index));
  const count = marks.index.length, bins = layers.spectrum[0].rows;
  const longest = marks.length.reduce((a, b) => Math.max(a, b), 0);
  const lanes = [...new Set(marks.group)].sort().map((group) => data.statuses[group]);
  if (data.headers.length) lanes.push("header");
  const style = getComputedStyle(document.documentElement);
  const colourOf = (status) => style.getPropertyValue(`--${status}`);
  const statusOf = (mark) => data.statuses[marks.group[mark]];

  // The level below which that share of a layer's levels lie, in dB.
  function percentile(layer, share) {
    const counts = new Float64Array(256);
    for (const level of layer.levels) counts[level]++;
    let level = 2, rest = share * (layer.levels.length - counts[0] - counts[1]);
    if (!rest) return layer.top;
    while (level < 255 && (rest -= counts[level]) > 0) level++;
    return layer.decibels(level);
  }

  function rangeOf(kind, lowest, highest, least, most) {
    const high = Math.max(...layers[kind].map((layer) => percentile(layer, highest)));
    const low = Math.min(...layers[kind].map((layer) => percentile(layer, lowest)), high - least);
    return [5 * Math.floor(Math.max(low, high - most) / 5), 5 * Math.ceil((high + 1) / 5)];
  }

  const ranges = { power: rangeOf("power", 0.002, 1, 20, 100), spectrum: rangeOf("spectrum", 0.01, 0.9995, 25, 80) };

  // Geometry

  const canvas = $("plot"), pen = canvas.getContext("2d");
  const powerTop = Math.max(lanes.length, 1) * LANE + GAP, spectrumTop = powerTop + POWER + GAP;
  const bottom = spectrumTop + SPECTRUM;
  let from = data.origin, to = data.end, width = 1, chosen = -1, isDue = false;
  const xOf = (position) => LEFT + ((position - from) / (to - from)) * width;
  const positionAt = (x) => from + ((x - LEFT) / width) * (to - from);
  const yOfHertz = (hertz) => spectrumTop + SPECTRUM * (0.5 - hertz / data.rate);
  const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

  function firstWith(values, least) {
    let low = 0, high = values.length;
    while (low < high) {
      const middle = (low + high) >> 1;
      if (values[middle] < least) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  // Starts are nearly in order: one may follow a frame that began inside it.
  function* marksWithin(since, until) {
    const last = firstWith(marks.start, until + longest);
    for (let mark = firstWith(marks.start, since - 2 * longest); mark < last; mark++) {
      if (marks.start[mark] < until && marks.start[mark] + marks.length[mark] > since) yield mark;
    }
  }

  // The finest layer that covers a stretch, and its cells there.
  function cellsOf(kind, since, until) {
    let layer = layers[kind][0];
    for (const other of layers[kind]) {
      const isInside = since >= other.first + bins / 2 && until <= other.end - bins;
      if (isInside && other.width < layer.width) layer = other;
    }
    const first = Math.max(Math.floor((since - layer.first) / layer.width), 0);
    const end = Math.max(Math.floor((until - layer.first) / layer.width), first + 1);
    return [layer, first, Math.min(end, layer.cells)];
  }

  // Each row's mean over a stretch, in dB. NaN where there are no samples.
  function meansOf(kind, since, until) {
    const [{ levels, linear, rows }, first, end] = cellsOf(kind, since, until), sums = new Float64Array(rows);
    let cells = 0;
    for (let cell = first; cell < end; cell++) {
      if (!levels[cell * rows]) continue;
      cells++;
      for (let row = 0; row < rows; row++) sums[row] += linear[levels[cell * rows + row]];
    }
    return sums.map((sum) => 10 * Math.log10(sum / cells));
  }

  function peakOf(since, until) {
    const [layer, first, end] = cellsOf("power", since, until);
    return layer.decibels(layer.levels.subarray(first, end).reduce((a, b) => Math.max(a, b), 0));
  }

  const binAt = (hertz) => (Math.round(((data.isMirrored ? -hertz : hertz) / data.rate + 0.5) * bins) + bins) % bins;

  // Words

  function ticksOf(low, high, most) {
    const rough = (high - low) / most, decade = 10 ** Math.floor(Math.log10(rough));
    const step = decade * [1, 2, 5, 10].find((each) => each * decade >= rough);
    const digits = clamp(-Math.floor(Math.log10(step) + 1e-9), 0, 12), first = Math.ceil(low / step - 1e-9);
    const values = Array.from({ length: Math.floor(high / step + 1e-9) - first + 1 }, (_, n) => (first + n) * step);
    return values.map((value) => [value, value.toFixed(digits).replace("-", "−")]);
  }

  const unitFor = (samples) => (samples >= data.rate ? [1, "s"] : samples >= data.rate / 1e3 ? [1e3, "ms"] : [1e6, "µs"]);
  const [perSecond, timeUnit] = unitFor(Math.max(data.end, data.rate / 1e3));
  const timeOf = (position) => `${((position / data.rate) * perSecond).toFixed(perSecond > 1 ? 4 : 7)} ${timeUnit}`;

  function durationOf(samples) {
    const [scale, unit] = unitFor(samples);
    return `${Number(((samples / data.rate) * scale).toPrecision(4))} ${unit}`;
  }

  function write(text, x, y, align = "right", colour = FAINT) {
    Object.assign(pen, { textAlign: align, fillStyle: colour });
    pen.fillText(text, x, y);
  }

  function writeUpright(text, x, y) {
    pen.save();
    pen.translate(x, y);
    pen.rotate(-Math.PI / 2);
    write(text, 0, 0, "center", INK);
    pen.restore();
  }

  function fill(colour, x, y, across, down) {
    pen.fillStyle = colour;
    pen.fillRect(x, y, across, down);
  }

  // Drawing

  function drawPower() {
    const [low, high] = ranges.power, base = powerTop + POWER, means = new Path2D();
    const yOf = (level) => base - POWER * clamp((level - low) / (high - low), 0, 1);
    for (const [level] of ticksOf(low, high, 5)) fill(GRID, LEFT, Math.round(yOf(level)), width, 1);
    for (let x = LEFT, isJoined = false; x < LEFT + width; x++) {
      const since = positionAt(x), until = positionAt(x + 1), [mean] = meansOf("power", since, until);
      if (Number.isNaN(mean)) {
        fill(LOST, x, powerTop, 1, POWER);
      } else {
        const peak = yOf(peakOf(since, until));
        fill("#1f6fb238", x, peak, 1, base - peak);
        means[isJoined ? "lineTo" : "moveTo"](x + 0.5, yOf(mean));
      }
      isJoined = !Number.isNaN(mean);
    }
    Object.assign(pen, { strokeStyle: "#1f6fb2", lineWidth: 1, lineJoin: "round" });
    pen.stroke(means);
  }

  function drawSpectrum() {
    const [low, high] = ranges.spectrum, image = new ImageData(width, 2 * bins);
    const rows = Array.from({ length: 2 * bins }, (_, y) => binAt(data.rate * (0.5 - (y + 0.5) / (2 * bins))));
    for (let x = 0; x < width; x++) {
      const since = positionAt(LEFT + x), until = positionAt(LEFT + x + 1), means = meansOf("spectrum", since, until);
      if (Number.isNaN(means[0])) continue;
      // Or a mean over many frames would pass for a steady signal.
      const isCoarse = cellsOf("spectrum", since, until)[0].width > Math.max((to - from) / 8, bins);
      rows.forEach((bin, y) => {
        const at = 4 * (y * width + x);
        image.data.set(data.colours[Math.round(255 * clamp((means[bin] - low) / (high - low), 0, 1))], at);
        image.data[at + 3] = isCoarse ? 90 : 255;
      });
    }
    const sheet = Object.assign(document.createElement("canvas"), { width, height: image.height });
    sheet.getContext("2d").putImageData(image, 0, 0);
    fill(LOST, LEFT, spectrumTop, width, SPECTRUM);
    pen.drawImage(sheet, LEFT, spectrumTop, width, SPECTRUM);
  }

  // A mark is at least two pixels wide, so that a lone failure shows in the longest recording.
  function drawMarks() {
    const covered = data.statuses.map(() => new Uint8Array(width)), wide = [];
    for (const mark of marksWithin(from, to)) {
      const left = xOf(marks.start[mark]) - LEFT, right = xOf(marks.start[mark] + marks.length[mark]) - LEFT;
      const first = clamp(Math.round(left), 0, width - 1);
      covered[marks.group[mark]].fill(1, first, Math.max(Math.round(right) - 1, first + 2));
      if (right - left > 12) wide.push(mark);
    }
    lanes.forEach((status, lane) => {
      const colour = colourOf(status);
      fill("#f3f5f7", LEFT, lane * LANE + 1, width, LANE - 2);
      covered[data.statuses.indexOf(status)]?.forEach((is, x) => is && fill(colour, LEFT + x, lane * LANE + 1, 1, LANE - 2));
    });
    for (const [start] of data.headers) fill(colourOf("header"), xOf(start), (lanes.length - 1) * LANE + 1, 3, LANE - 2);
    wide.forEach(drawFrame);
  }

  function drawFrame(mark) {
    const left = Math.max(xOf(marks.start[mark]), LEFT - 9), status = statusOf(mark);
    const right = Math.min(xOf(marks.start[mark] + marks.length[mark]), LEFT + width + 9);
    const [low, high] = data.bands[marks.band[mark]] ?? [-data.rate / 2, data.rate / 2];
    const top = Math.max(yOfHertz(high), spectrumTop) + 1, down = Math.min(yOfHertz(low), bottom) - 1 - top;
    const isOutlined = status !== "ok" || right - left > 150;
    for (const [strokeStyle, lineWidth] of isOutlined ? [["#fff", 2.5], [colourOf(status), 1.5]] : []) {
      Object.assign(pen, { strokeStyle, lineWidth });
      pen.strokeRect(left, top, right - left, down);
    }
    const about = descriptions.get(marks.index[mark]), number = String(marks.index[mark]), start = Math.max(left, LEFT) + 4;
    const labels = about ? [`${number}  ${about.name}  ${about.type ?? ""}`, `${number}  ${about.type ?? about.name}`] : [];
    const label = [...labels, number].find((each) => start + pen.measureText(each).width < right - 4);
    const isAlone = marks.start[mark] !== marks.start[mark - 1] || status !== statusOf(mark - 1);
    if (label && isAlone) write(label, start, (lanes.indexOf(status) + 0.5) * LANE + 1, "left", "#fff");
    for (const [kind, since, until] of about?.incidents ?? []) {
      const x = xOf(since), across = Math.max(xOf(until) - x, 2);
      fill("#d7301f40", x, powerTop, across, POWER);
      if (right - left > 300) write(kind.replace("_", " "), x + across + 4, powerTop + POWER - 10, "left", "#a31d10");
    }
  }

  function drawChosen() {
    const left = xOf(marks.start[chosen]), across = Math.max(xOf(marks.start[chosen] + marks.length[chosen]) - left, 2);
    Object.assign(pen, { strokeStyle: INK, lineWidth: 2 });
    pen.strokeRect(left, lanes.indexOf(statusOf(chosen)) * LANE + 1, across, LANE - 2);
  }

  function drawAxes() {
    lanes.forEach((status, lane) => write(status === "header" ? "no header" : status, LEFT - 8, (lane + 0.5) * LANE, "right", INK));
    const scale = ([low, high], top, height, x, align) => {
      for (const [value, text] of ticksOf(low, high, height / 26)) write(text, x, top + (height * (high - value)) / (high - low), align);
    };
    scale(ranges.power, powerTop, POWER, LEFT - 8, "right");
    writeUpright("power (dBFS)", 22, powerTop + POWER / 2);
    scale([-1, 1].map((side) => ((data.centre ?? 0) + (side * data.rate) / 2) / 1e6), spectrumTop, SPECTRUM, LEFT - 8, "right");
    writeUpright(data.centre ? "frequency (MHz)" : "from the centre (MHz)", 22, spectrumTop + SPECTRUM / 2);
    data.colours.forEach((colour, n) => fill(`rgb(${colour})`, LEFT + width + 8, bottom - ((n + 1) * SPECTRUM) / 256, 10, 2));
    scale(ranges.spectrum, spectrumTop, SPECTRUM, LEFT + width + 22, "left");
    writeUpright(`dBFS in ${Math.round(data.rate / bins / 1e3)} kHz`, LEFT + width + RIGHT - 8, spectrumTop + SPECTRUM / 2);
    const perSample = perSecond / data.rate;
    for (const [time, text] of ticksOf(from * perSample, to * perSample, Math.max(width / 90, 2))) {
      fill(FAINT, Math.round(xOf(time / perSample)), bottom, 1, 5);
      write(text, xOf(time / perSample), bottom + 14, "center");
    }
    write(`time (${timeUnit})`, LEFT + width / 2, bottom + 31, "center", INK);
  }

  function draw() {
    const across = canvas.clientWidth, ratio = devicePixelRatio;
    width = Math.max(across - LEFT - RIGHT, 16);
    canvas.style.height = `${bottom + AXIS}px`;
    Object.assign(canvas, { width: across * ratio, height: (bottom + AXIS) * ratio });
    Object.assign(pen, { font: "12px system-ui, sans-serif", textBaseline: "middle" });
    pen.scale(ratio, ratio);
    drawAxes();
    pen.rect(LEFT, 0, width, bottom);
    pen.clip();
    drawPower();
    drawSpectrum();
    drawMarks();
    if (chosen >= 0) drawChosen();
    $("span").textContent = `${durationOf(to - from)} from ${timeOf(from)}`;
    isDue = false;
  }

  function show(since, span) {
    const whole = data.end - data.origin;
    span = Math.min(Math.max(span, NARROWEST), whole);
    from = clamp(since, data.origin, data.end - span);
    to = from + span;
    if (!isDue) requestAnimationFrame(draw);
    isDue = true;
  }

  function zoom(factor, about = (from + to) / 2) {
    const span = Math.max((to - from) * factor, NARROWEST);
    show(about - ((about - from) * span) / (to - from), span);
  }

  // The chosen frame. Whatever came over the air goes in as text, never as markup.

  function element(tag, ...children) {
    const made = document.createElement(tag);
    made.append(...children);
    return made;
  }

  function headline(mark) {
    const about = descriptions.get(marks.index[mark]);
    return `Frame ${marks.index[mark]}: ${[about?.name, statusOf(mark), about?.reason].filter(Boolean).join(", ")}`;
  }

  function describe(mark) {
    const about = descriptions.get(marks.index[mark]) ?? {}, start = marks.start[mark], length = marks.length[mark];
    const unit = (value, name) => (value === undefined ? value : `${value} ${name}`);
    const incident = ([kind, since, until]) =>
      `${kind.replace("_", " ")} at +${durationOf(since - start)}${until > since ? ` for ${durationOf(until - since)}` : ""}`;
    const isCoarse = cellsOf("spectrum", start + length / 2, start + length / 2)[0].width > length / 8;
    const facts = {
      "start": timeOf(start), "sample": start, "UTC": about.time, "lasts": durationOf(length), "length": unit(about.bytes, "B"),
      "MPDUs": about.mpdus, "type": about.type, "from": about.sender, "to": about.ra, "SSID": about.ssid,
      "channel": unit(about.mhz, "MHz"), "level": unit(about.power, "dBFS"), "SNR": unit(about.snr, "dB"),
      "EVM": unit(about.evm, "dB"), "carrier": unit(about.cfo, "kHz"), "incidents": about.incidents?.map(incident).join("; "),
      "for a closer look, decode with": isCoarse || !about.name
        ? `--start ${Math.max(start / data.rate - 0.002, 0).toFixed(4)}s --duration 10ms` : undefined,
    };
    const pairs = Object.entries(facts).filter(([, value]) => value !== undefined);
    const list = pairs.map(([name, value]) => element("div", element("dt", name), element("dd", value)));
    $("chosen").className = statusOf(mark);
    $("chosen").replaceChildren(element("strong", headline(mark)), element("dl", ...list));
  }

  function choose(mark) {
    chosen = mark;
    $("number").value = marks.index[mark];
    describe(mark);
    show(marks.start[mark] - marks.length[mark] / 6, (marks.length[mark] * 4) / 3);
  }

  // If that frame has no mark, the next one that has.
  function chooseNumber(number) {
    if (count) choose(Math.min(firstWith(marks.index, number), count - 1));
  }

  function step(direction) {
    const among = $("among").value, isInView = marks.start[chosen] < to && marks.start[chosen] + marks.length[chosen] > from;
    const fits = (mark) => among === "all" || (among === "failed" ? statusOf(mark) !== "ok" : closeUps.has(marks.index[mark]));
    let mark = isInView ? chosen + direction : direction < 0 ? firstWith(marks.start, to) - 1
      : from > data.origin ? firstWith(marks.start, from) : 0;
    while (mark >= 0 && mark < count && !fits(mark)) mark += direction;
    if (mark >= 0 && mark < count) choose(mark);
  }

  // The pointer and the keys

  const hertzAt = (y) => data.rate * (0.5 - (y - spectrumTop) / SPECTRUM);

  function markAt(x, y) {
    const lane = lanes[Math.floor(y / LANE)], position = positionAt(x);
    let best = -1, least = Infinity;
    for (const mark of marksWithin(positionAt(x - 3), positionAt(x + 3))) {
      const [low, high] = data.bands[marks.band[mark]] ?? [-Infinity, Infinity];
      if (lane ? statusOf(mark) !== lane : y > spectrumTop && !(low <= hertzAt(y) && hertzAt(y) <= high)) continue;
      const distance = Math.max(marks.start[mark] - position, position - marks.start[mark] - marks.length[mark], 0);
      if (distance < least) [best, least] = [mark, distance];
    }
    return best;
  }

  function readingAt(x, y) {
    if (x < LEFT || x > LEFT + width || y > bottom) return HINT;
    const since = positionAt(x), until = positionAt(x + 1), mark = markAt(x, y), parts = [timeOf(since)];
    const isSpectrum = y > spectrumTop, level = isSpectrum ? meansOf("spectrum", since, until)[binAt(hertzAt(y))] : meansOf("power", since, until)[0];
    const header = data.headers.find(([start]) => Math.abs(xOf(start) - x) < 5);
    if (isSpectrum) parts.push(`${(((data.centre ?? 0) + hertzAt(y)) / 1e6).toFixed(2)} MHz`);
    parts.push(Number.isNaN(level) ? "no samples" : `${level.toFixed(1)} dBFS`);
    if (mark >= 0) parts.push(headline(mark));
    else if (header) parts.push(`A preamble whose header failed: ${header[1]} dBFS, SNR ${header[2]} dB`);
    return parts.join(" · ");
  }

  let grip = null;
  canvas.onpointerdown = (event) => {
    grip = { x: event.offsetX, from, hasMoved: false };
    canvas.setPointerCapture(event.pointerId);
  };
  canvas.onpointermove = ({ offsetX: x, offsetY: y }) => {
    if (grip && (grip.hasMoved ||= Math.abs(x - grip.x) > 3)) show(grip.from - ((x - grip.x) / width) * (to - from), to - from);
    else $("pointer").textContent = readingAt(x, y);
  };
  canvas.onpointerup = ({ offsetX: x, offsetY: y }) => {
    const mark = grip && !grip.hasMoved ? markAt(x, y) : -1;
    if (mark >= 0) choose(mark);
    grip = null;
  };
  canvas.onpointercancel = canvas.onpointerleave = () => {
    grip = null;
    $("pointer").textContent = HINT;
  };
  canvas.addEventListener("wheel", (event) => {
    // With nothing to zoom out to, the wheel scrolls the page.
    if (event.deltaY > 0 && to - from >= data.end - data.origin) return;
    event.preventDefault();
    const pixels = event.deltaMode ? 30 : 1;
    show(from + (event.deltaX * pixels * (to - from)) / width, to - from);
    zoom(Math.exp((event.deltaY * pixels) / 300), positionAt(clamp(event.offsetX, LEFT, LEFT + width)));
  }, { passive: false });

  const actions = {
    whole: () => show(data.origin, Infinity), in: () => zoom(1 / 3), out: () => zoom(3), previous: () => step(-1), next: () => step(1),
  };
  const keys = { Home: "whole", "+": "in", "=": "in", "-": "out", ArrowLeft: "previous", ArrowRight: "next" };
  for (const id in actions) $(id).onclick = actions[id];
  $("timeline").onkeydown = (event) => {
    if (!(event.key in keys) || event.ctrlKey || event.metaKey || event.altKey || event.target.matches("input, select")) return;
    event.preventDefault();
    actions[keys[event.key]]();
  };
  $("number").onchange = () => $("number").value && chooseNumber(Number($("number").value));
  $("among").querySelector("[value=closeUps]").disabled = !closeUps.size;

  function follow(link) {
    const number = /#frame=(\d+)$/.exec(link)?.[1];
    if (number === undefined) return;
    chooseNumber(Number(number));
    $("timeline").scrollIntoView();
  }

  document.onclick = (event) => follow(event.target.href ?? "");
  window.onhashchange = () => follow(location.hash);
  window.onresize = () => show(from, to - from);
  $("pointer").textContent = HINT;
  follow(location.hash);
  draw();
})();
