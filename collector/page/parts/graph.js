// Lays out a directed graph of cards, with dagre, and fits it to its pane.

import { h, svg, whenResized } from "../core/dom.js";
import { Graph, layout } from "../vendor/dagre.js";

/**
 * @typedef {{id: string, element: HTMLElement, width: number, height: number}} Card
 * @typedef {{from: string, to: string, kind: string}} Edge
 * @typedef {import("../vendor/dagre.js").Point} Point
 */

// Below this, text is too small to read, and the pane scrolls instead.
const MIN_SCALE = 0.72;
const ARROW = 5;

/**
 * @param {Card[]} cards
 * @param {Edge[]} edges
 * @param {"TB" | "LR"} direction
 */
export function drawGraph(cards, edges, direction) {
  const graph = new Graph();
  const down = direction === "TB";
  graph.setGraph({ rankdir: direction, nodesep: 14, edgesep: 8, ranksep: down ? 28 : 40, marginx: 16, marginy: 16 });
  // Names are the user's, and dagre keeps its nodes in plain objects.
  const keys = new Map(cards.map(({ id }, index) => [id, `card${index}`]));
  const key = (/** @type {string} */ id) => keys.get(id) ?? "";
  const drawn = edges.filter(({ from, to }) => from !== to && keys.has(from) && keys.has(to));
  for (const { id, width, height } of cards) graph.setNode(key(id), { width, height });
  for (const { from, to } of drawn) graph.setEdge(key(from), key(to), {});
  layout(graph);

  const { width, height } = graph.graph();
  const lines = drawn.map(({ from, to, kind }) => {
    const [start, end] = [graph.node(key(from)), graph.node(key(to))];
    const bends = graph.edge(key(from), key(to)).points.slice(2, -2);
    const line = edgeLine([side(start, down, 1), ...bends, side(end, down, -1)], down);
    line.classList.add(kind);
    return line;
  });
  const canvas = h("div.canvas", {}, svg("svg", { width, height, "aria-hidden": "true" }, ...lines));
  Object.assign(canvas.style, { width: `${width}px`, height: `${height}px` });
  for (const { id, element } of cards) {
    const { x, y, width, height } = graph.node(key(id));
    const box = { left: x - width / 2, top: y - height / 2, width, height };
    for (const [name, pixels] of Object.entries(box)) element.style.setProperty(name, `${pixels}px`);
    canvas.append(element);
  }

  const pane = h("div.graph", {}, canvas);
  whenResized(pane, () => {
    const fit = Math.min(1, (pane.offsetWidth - 2) / width, down ? (pane.offsetHeight - 2) / height : 1);
    canvas.style.zoom = String(Math.max(MIN_SCALE, fit));
  });
  return pane;
}

/**
 * The middle of the side by which edges leave a card (1) or enter it (-1).
 * @param {Point & import("../vendor/dagre.js").Size} card
 * @param {boolean} down
 * @param {1 | -1} sign
 */
function side({ x, y, width, height }, down, sign) {
  return down ? { x, y: y + (sign * height) / 2 } : { x: x + (sign * width) / 2, y };
}

/**
 * A smooth line through the points, with an arrowhead at the last.
 * @param {Point[]} points
 * @param {boolean} down
 */
function edgeLine(points, down) {
  const tip = points[points.length - 1];
  const base = down ? { x: tip.x, y: tip.y - ARROW } : { x: tip.x - ARROW, y: tip.y };
  const curves = [...points.slice(1, -1), base].map((to, index) => {
    const from = points[index];
    const [x, y] = [(from.x + to.x) / 2, (from.y + to.y) / 2];
    return `C${down ? `${from.x},${y} ${to.x},${y}` : `${x},${from.y} ${x},${to.y}`} ${to.x},${to.y}`;
  });
  const head = `M${tip.x},${tip.y} ${down ? `l-3.5,-${ARROW} h7` : `l-${ARROW},-3.5 v7`}z`;
  const line = svg("path", { class: "line", d: `M${points[0].x},${points[0].y} ${curves.join(" ")}` });
  return svg("g", { class: "edge" }, line, svg("path", { class: "head", d: head }));
}
