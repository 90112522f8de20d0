// The latency distribution of each class, beside that of another scheme.

function showLatency(report) {
  const others = report.schemes.filter((other) => other.classes && other.scheme !== report.scheme);
  const beside = byId("beside");
  beside.append(...others.map((other, at) => html("option", { value: at }, `beside ${other.scheme}`)));
  beside.append(html("option", { value: "" }, "alone"));
  beside.hidden = !others.length;
  beside.onchange = () => drawLatency(report, others[beside.value]);
  beside.onchange();
}

function drawLatency(report, other) {
  const [left, right, top, bottom] = [44, 615, 10, 274];
  const curves = [[report.score, ""], [other, "other"]].flatMap(([score, style]) =>
    Object.entries(score?.classes ?? {})
      .filter(([, { percentiles }]) => percentiles.length)
      .map(([qos, scored]) => ({ qos, style, ...scored })),
  );
  const ticks = ticksUpTo(Math.max(0, ...curves.map((curve) => curve.percentiles[100])) || 1);
  const x = (ms) => left + ((right - left) * ms) / ticks.at(-1);
  const y = (share) => bottom - (bottom - top) * share;
  const text = (x, y, anchor, words) => svg("text", { x, y, "text-anchor": anchor }, words);

  const grid = [
    ...[0, 0.25, 0.5, 0.75, 1].flatMap((share) => [
      svg("line", { x1: left, x2: right, y1: y(share), y2: y(share) }),
      text(left - 7, y(share) + 4, "end", percent(share, 0)),
    ]),
    ...ticks.flatMap((ms) => [
      svg("line", { x1: x(ms), x2: x(ms), y1: top, y2: bottom }),
      text(x(ms), bottom + 18, "middle", `${short(ms)} ms`),
    ]),
  ];
  const lines = curves.toReversed().map(({ qos, style, percentiles }) => {
    const points = percentiles.flatMap((ms, at) => [[x(ms), y(Math.max(at - 1, 0) / 100)], [x(ms), y(at / 100)]]).join(" ");
    return svg("polyline", { class: `class-${qos} ${style}`, points });
  });
  const keys = curves.filter((curve) => !curve.style).map((curve) => [
    `class-${curve.qos}`,
    `Class ${curve.qos}, ${CLASS_NAMES[curve.qos]}: p99 ${delay(curve.p99_ms)}`,
  ]);
  if (other) keys.push(["down other", other.scheme]);
  const legend = keys.flatMap(([tone, words], at) => {
    const level = bottom + 4 - 18 * (keys.length - at);
    const sample = svg("polyline", { class: tone, points: `${right - 275},${level} ${right - 253},${level}` });
    return [sample, text(right - 246, level + 4, "start", words)];
  });
  byId("latency").replaceChildren(...grid, ...lines, ...legend);
}

// Round numbers from 0 to at least `most`.
function ticksUpTo(most) {
  const power = 10 ** Math.floor(Math.log10(most / 7));
  const step = power * [1, 2, 5, 10].find((multiple) => multiple * power * 7 >= most);
  return Array.from({ length: Math.ceil(most / step) + 1 }, (_, at) => at * step);
}
