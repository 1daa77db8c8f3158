// Reads a record's fields from its text. JSON.parse would round large numbers, reorder numeric keys and refuse a
// value that the collector cut short.

/** @typedef {Pick<Api.Record, "value" | "hasFields" | "truncated">} Value */

/**
 * @typedef {object} Field
 * @property {string} name Empty for a record that is plain text.
 * @property {string} text A string's content; for anything else, its JSON as written.
 * @property {"string" | "literal" | "nested"} type
 */

/** @typedef {Field & {pointer: string}} Node A value at any depth. One that holds others has no text of its own. */

/**
 * The JSON tokens of a text. A string at the very end may lack its closing quote.
 * @param {string} text
 * @returns {Generator<{token: string, start: number}, undefined>}
 */
function* tokens(text) {
  const next = /["{}[\]:,]|[^\s"{}[\]:,]+/g;
  for (let match; (match = next.exec(text));) {
    if (match[0] === '"') {
      let end = next.lastIndex;
      while (end < text.length && text[end] !== '"') end += text[end] === "\\" ? 2 : 1;
      next.lastIndex = end + 1;
    }
    yield { token: text.slice(match.index, next.lastIndex), start: match.index };
  }
}

/**
 * @param {string} token
 * @returns {string}
 */
function unquote(token) {
  // A cut may fall inside an escape, which is at most six characters long.
  for (let cut = -1; cut < 6; cut++) {
    try {
      return JSON.parse(cut < 0 ? token : `${token.slice(0, token.length - cut)}"`);
    } catch {
      continue;
    }
  }
  return token;
}

/**
 * @param {string} text
 * @returns {Field[] | undefined} Nothing unless the text is a JSON object, or the start of one.
 */
function members(text) {
  const reader = tokens(text);
  const take = () => reader.next().value;
  /** @type {Field[]} */
  const fields = [];
  let separator = take();
  for (; separator?.token === (fields.length ? "," : "{"); separator = take()) {
    const [key, colon, value] = [take(), take(), take()];
    if (!key || !colon || !value) return fields.length ? fields : undefined;
    if (key.token[0] !== '"' || colon.token !== ":") return undefined;
    const name = unquote(key.token);
    if (value.token[0] === '"') fields.push({ name, text: unquote(value.token), type: "string" });
    else if (!"{[".includes(value.token)) fields.push({ name, text: value.token, type: "literal" });
    else {
      let last;
      for (let depth = 1; depth > 0 && (last = take());) {
        depth += Number("{[".includes(last.token)) - Number("}]".includes(last.token));
      }
      fields.push({ name, text: text.slice(value.start, last && last.start + 1), type: "nested" });
    }
  }
  const endsWell = !separator || (separator.token === "}" && !take());
  return endsWell && fields.length ? fields : undefined;
}

/** @type {WeakMap<Value, Field[]>} */
const parsed = new WeakMap();

/**
 * A record's top-level fields, in order. There is always at least one. The last of a cut record ends in "…".
 * @param {Value} record
 */
export function fieldsOf(record) {
  let fields = parsed.get(record);
  if (!fields) {
    fields = record.hasFields || record.truncated ? members(record.value) : undefined;
    fields ??= [{ name: "", text: record.value, type: "string" }];
    if (record.truncated) fields[fields.length - 1].text += "…";
    parsed.set(record, fields);
  }
  return fields;
}

/**
 * Every string and number in a record, at any depth, without the keys.
 * @param {Value} record
 */
export function valuesOf(record) {
  return fieldsOf(record).flatMap(({ text, type }) => {
    if (type === "string") return [text];
    const all = [...tokens(text)].map(({ token }) => token);
    const values = all.filter((token, index) => /^["\d-]/.test(token) && all[index + 1] !== ":");
    return values.map((token) => (token[0] === '"' ? unquote(token) : token));
  });
}

/**
 * Every value in a JSON text or the start of one, in order, named as the parts of a record name theirs.
 * @param {string} text
 */
export function nodesOf(text) {
  /** @type {Node[]} */
  const nodes = [];
  /** The lists and objects that are open, each with the index or the key of its next value. */
  const open = /** @type {{node: Node, next?: number | string}[]} */ ([]);
  for (const { token } of tokens(text)) {
    const parent = open.at(-1);
    if (token === ":") continue;
    if (token === ",") {
      if (parent) parent.next = typeof parent.next === "number" ? parent.next + 1 : undefined;
    } else if (token === "]" || token === "}") {
      const closed = open.pop()?.node;
      if (closed && closed === nodes.at(-1)) closed.text = token === "]" ? "[]" : "{}";
    } else if (parent && parent.next === undefined) {
      parent.next = unquote(token);
    } else {
      const type = token[0] === '"' ? "string" : "{[".includes(token) ? "nested" : "literal";
      const own = type === "string" ? unquote(token) : type === "literal" ? token : "";
      const place = parent ? placeIn(parent.node, parent.next ?? "") : { name: "", pointer: "" };
      nodes.push({ ...place, text: own, type });
      if (type === "nested") open.push({ node: nodes[nodes.length - 1], next: token === "[" ? 0 : undefined });
    }
  }
  return nodes;
}

/**
 * @param {Node} parent
 * @param {number | string} key
 */
function placeIn({ name, pointer }, key) {
  if (typeof key === "number") return { name: `${name}[${key}]`, pointer: `${pointer}/${key}` };
  const escaped = key.replaceAll("~", "~0").replaceAll("/", "~1");
  return { name: pointer ? `${name}.${key}` : key, pointer: `${pointer}/${escaped}` };
}
