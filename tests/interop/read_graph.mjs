// Reads a graph on stdin with the real Graphviz or Mermaid, and prints its labels and edges as JSON.
// Usage: node read_graph.mjs TOOLS dot|mermaid
import { readFileSync } from "node:fs";
import { createRequire } from "node:module";

const [tools, language] = process.argv.slice(2);
const load = (name) => import(createRequire(`${tools}/`).resolve(name));
const source = readFileSync(0, "utf8");

async function graphviz() {
  const viz = await (await load("@viz-js/viz")).instance();
  const graph = viz.renderJSON(source);
  const drawn = (node) => node._ldraw_.flatMap((operation) => operation.text ?? []).join("\n");
  return { labels: graph.objects.map(drawn), edges: graph.edges.map((edge) => [edge.tail, edge.head]) };
}

async function mermaid() {
  const { JSDOM } = (await load("jsdom")).default;
  const { window } = new JSDOM("");
  Object.assign(globalThis, { window, document: window.document });
  const { default: library } = await load("mermaid");
  await library.parse(source);
  const { db } = await library.mermaidAPI.getDiagramFromText(source);
  // Mermaid holds "#58;" in this form until it draws.
  const shown = (node) => node.text.replace(/ﬂ°°(\d+)¶ß/g, (_, code) => String.fromCodePoint(code));
  const ids = [...db.getVertices().keys()];
  return {
    labels: [...db.getVertices().values()].map(shown),
    edges: db.getEdges().map((edge) => [ids.indexOf(edge.start), ids.indexOf(edge.end)]),
  };
}

console.log(JSON.stringify(await { dot: graphviz, mermaid }[language]()));
