// Lays out a directed graph of cards, with dagre, and fits it to its pane.

import { fill, h, svg, whenResized } from "../core/dom.js";
import { Graph, layout } from "../vendor/dagre.js";

/**
 * @typedef {{id: string, element: HTMLElement, height: number}} Card
 * @typedef {{from: string, to: string, kind: string}} Edge
 * @typedef {import("../vendor/dagre.js").Point} Point
 */

// Below this, text is too small to read, and the pane scrolls instead.
const MIN_SCALE = 0.75;
const ARROW = 5;

/**
 * @param {Card[]} cards
 * @param {Edge[]} edges
 * @param {{down: boolean, cardWidths: number[]}} style Cards take the first width that fits, or else the last.
 */
export function drawGraph(cards, edges, { down, cardWidths }) {
  // Names are the user's, and dagre keeps its nodes in plain objects, so it gets numbers instead.
  const keys = new Map(cards.map(({ id }, index) => [id, String(index)]));
  const links = edges.flatMap(({ kind, ...ends }) => {
    const [from, to] = [keys.get(ends.from), keys.get(ends.to)];
    return from && to && from !== to ? [{ from, to, kind }] : [];
  });
  const layouts = cardWidths.map((width) => arrange(cards, links, width, down));
  const lines = svg("svg", { "aria-hidden": "true" });
  const canvas = h("div.canvas", {}, lines, ...cards.map(({ element }) => element));
  const pane = h("div.graph", {}, canvas);

  const fit = () => {
    const graph = layouts.find((graph) => graph.graph().width < pane.offsetWidth) ?? layouts[layouts.length - 1];
    const { width, height } = graph.graph();
    const boxes = cards.map((_, index) => graph.node(String(index)));
    setPixels(canvas, { width, height });
    boxes.forEach(({ x, y, width, height }, index) =>
      setPixels(cards[index].element, { left: x - width / 2, top: y - height / 2, width, height }),
    );
    fill(lines, ...links.map((link) => edgeLine(route(graph, link, boxes, down), down, link.kind)));
    const scale = Math.min(1, (pane.offsetWidth - 2) / width, down ? (pane.offsetHeight - 2) / height : 1);
    canvas.style.zoom = String(Math.max(MIN_SCALE, scale));
  };
  fit();
  whenResized(pane, fit);
  return pane;
}

/** @param {Api.RunGraph} graph */
export function datasetEdges({ datasets }) {
  return datasets.flatMap(({ name, operator }) =>
    (operator?.inputs ?? []).map((input) => ({ from: input.dataset, to: name, kind: "flow" })),
  );
}

/**
 * @param {Card[]} cards
 * @param {Edge[]} links
 * @param {number} width
 * @param {boolean} down
 */
function arrange(cards, links, width, down) {
  const graph = new Graph();
  const direction = down ? { rankdir: "TB", ranksep: 30 } : { rankdir: "LR", ranksep: 52 };
  graph.setGraph({ ...direction, nodesep: 14, edgesep: 8, marginx: 16, marginy: 16 });
  cards.forEach(({ height }, index) => graph.setNode(String(index), { width, height }));
  for (const { from, to } of links) graph.setEdge(from, to, {});
  layout(graph);
  return graph;
}

/**
 * @param {HTMLElement} element
 * @param {Record<string, number>} lengths
 */
function setPixels(element, lengths) {
  for (const [name, pixels] of Object.entries(lengths)) element.style.setProperty(name, `${pixels}px`);
}

/**
 * The points of an edge. It runs straight through each rank of cards and turns only between ranks, so that it never
 * passes behind a card.
 * @param {Graph} graph
 * @param {Edge} link
 * @param {(Point & import("../vendor/dagre.js").Size)[]} boxes
 * @param {boolean} down
 */
function route(graph, { from, to }, boxes, down) {
  const [axis, extent] = down ? /** @type {const} */ (["y", "height"]) : /** @type {const} */ (["x", "width"]);
  /** @type {(point: Point, by: number) => Point} */
  const moved = (point, by) => ({ ...point, [axis]: point[axis] + by });
  const halfRank = (/** @type {Point} */ point) =>
    Math.max(0, ...boxes.filter((box) => Math.abs(box[axis] - point[axis]) < 1).map((box) => box[extent] / 2));
  const [start, end] = [graph.node(from), graph.node(to)];
  const crossings = graph.edge(from, to).points.slice(1, -1).filter(halfRank);
  return [
    moved(start, start[extent] / 2),
    moved(start, halfRank(start)),
    ...crossings.flatMap((point) => [moved(point, -halfRank(point)), moved(point, halfRank(point))]),
    moved(end, -halfRank(end) - ARROW),
    moved(end, -end[extent] / 2),
  ];
}

/**
 * A smooth line through the points, with an arrowhead at the last.
 * @param {Point[]} points
 * @param {boolean} down
 * @param {string} kind
 */
function edgeLine(points, down, kind) {
  const tip = points[points.length - 1];
  const base = down ? { x: tip.x, y: tip.y - ARROW } : { x: tip.x - ARROW, y: tip.y };
  const curves = [...points.slice(1, -1), base].map((to, index) => {
    const from = points[index];
    const [x, y] = [(from.x + to.x) / 2, (from.y + to.y) / 2];
    return `C${down ? `${from.x},${y} ${to.x},${y}` : `${x},${from.y} ${x},${to.y}`} ${to.x},${to.y}`;
  });
  const head = `M${tip.x},${tip.y} ${down ? `l-3.5,-${ARROW} h7` : `l-${ARROW},-3.5 v7`}z`;
  const line = svg("path", { class: "line", d: `M${points[0].x},${points[0].y} ${curves.join(" ")}` });
  return svg("g", { class: `edge ${kind}` }, line, svg("path", { class: "head", d: head }));
}
