// Names for as many sites as have room, by `rank` (2 chosen, 1 on a path, 0 other) and then by traffic.

const MOST_LABELS = 400;
const LETTER = 6.1; // pixels, about
const LINE = 13;
const SIDES = [[1, 0], [-1, 0], [0, -1], [0, 1], [1, -1], [-1, -1], [1, 1], [-1, 1]];

const overlaps = ([x, y, w, h]) => ([X, Y, W, H]) => x < X + W && X < x + w && y < Y + H && Y < y + h;

function siteLabels(sites, rank, spots, radius, size) {
  const visible = sites.filter(({ at }) => spots[at].every((value, axis) => value > 0 && value < size[axis]));
  const dots = visible.map(({ at }) => [spots[at][0] - radius, spots[at][1] - radius, 2 * radius, 2 * radius]);
  const focused = visible.some((site) => rank(site) === 1);
  const tools = byId("tools");
  const [taken, labels] = [[[tools.offsetLeft, tools.offsetTop, tools.offsetWidth, tools.offsetHeight]], []];
  const wanted = visible.filter((site) => rank(site) || !site.junction);
  for (const site of wanted.sort((a, b) => rank(b) - rank(a) || b.traffic - a.traffic).slice(0, MOST_LABELS)) {
    const chosen = rank(site) === 2;
    const text = site.label.length > 24 ? `${site.label.slice(0, 23)}…` : site.label;
    const box = placesBeside(site, spots, (chosen ? 1.15 : 1) * LETTER * text.length + 3, radius + (chosen ? 5 : 2))
      .filter(([x, y, w, h]) => x > 0 && y > 0 && x + w < size[0] && y + h < size[1])
      .find((box) => !taken.some(overlaps(box)) && (chosen || !dots.some(overlaps(box))));
    if (!box) continue;
    taken.push(box);
    const style = chosen ? "end" : focused && !rank(site) ? "aside" : "";
    labels.push(svg("text", { x: box[0] + box[2] / 2, y: box[1] + 10, "text-anchor": "middle", class: style }, text));
  }
  return labels;
}

// Boxes around a site, those furthest from its own links first.
function placesBeside(site, spots, width, gap) {
  const [x, y] = spots[site.at];
  const bearings = site.neighbours.map(({ at }) => Math.atan2(spots[at][1] - y, spots[at][0] - x));
  const crowding = ([dx, dy]) => Math.max(0.6, ...bearings.map((bearing) => Math.cos(bearing - Math.atan2(dy, dx))));
  return SIDES.toSorted((a, b) => crowding(a) - crowding(b)).map(([dx, dy]) => {
    const reach = dx && dy ? 0.6 * gap : gap;
    return [x + dx * (reach + width / 2) - width / 2, y + dy * (reach + LINE / 2) - LINE / 2, width, LINE];
  });
}
