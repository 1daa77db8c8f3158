// Reading fields, and finding shared text.

import assert from "node:assert/strict";
import { test } from "node:test";

import { fieldsOf, valuesOf } from "../../collector/page/core/fields.js";
import { Overlap, bestPlace } from "../../collector/page/core/overlap.js";

const JSON_TEXT = String.raw`{"b": 1.50, "2": "é\u00e9\"\\", "list": [ {"k": "}"}, 9007199254740993 ], "b": null}`;
const pairs = (record) => fieldsOf(record).map(({ name, text }) => [name, text]);
const shared = (values, text) => new Overlap(values).spans(text).map(({ start, end }) => text.slice(start, end));

test("fields keep their order and their spelling", () => {
  const record = { value: JSON_TEXT, hasFields: true };
  const list = '[ {"k": "}"}, 9007199254740993 ]';
  assert.deepEqual(Object.values(pairs(record)).flat(), ["b", "1.50", "2", 'éé"\\', "list", list, "b", "null"]);
  assert.deepEqual(valuesOf(record), ["1.50", 'éé"\\', "}", "9007199254740993"]);
});

test("a record that is cut anywhere shows the start of its fields", () => {
  const whole = pairs({ value: JSON_TEXT, hasFields: true });
  for (let length = '{"b": 1'.length; length < JSON_TEXT.length; length++) {
    const cut = pairs({ value: JSON_TEXT.slice(0, length), truncated: true });
    assert.ok(cut.at(-1)[1].endsWith("…"));
    cut.forEach(([name, text], index) => {
      assert.equal(name, whole[index][0]);
      assert.ok(whole[index][1].startsWith(text.replace(/…$/, "")), `${text} at ${length}`);
    });
  }
});

test("cut text that only starts like JSON is shown whole", () => {
  for (const value of ['{"level":"info"} then plain words', "{not json: at all", '{"a":1, b c d']) {
    assert.deepEqual(pairs({ value, truncated: true }), [["", `${value}…`]]);
  }
});

test("shared text is found across case and punctuation, but not by chance", () => {
  assert.deepEqual(shared(["602-542-4331"], "Call (602) 542-4331 on 602 day"), ["602) 542-4331"]);
  assert.deepEqual(shared(["12 MAIN ST"], "at 12 Main Street"), ["12 Main"]);
  assert.deepEqual(shared(["IN", "1"], "Sen. Young (R-IN) in <h1> 1"), ["IN"]);
  assert.deepEqual(shared(["Governor"], '<a class="is-governor">GOVERNOR, Governor-elect'), ["GOVERNOR", "Governor"]);
  assert.deepEqual(shared(["fig"], "a fig tree"), ["fig"]);
  assert.deepEqual(shared(["7"], "7"), ["7"]);
  assert.deepEqual(shared(["東京都"], "住所は東京都です"), ["東京都"]);
});

test("a long text opens where most is shared", () => {
  const text = `Acme Acme Acme Acme ${"filler ".repeat(200)}Acme, 555-0100`;
  const spans = new Overlap(["Acme", "555-0100"]).spans(text);
  assert.equal(text.slice(spans[bestPlace(text, spans).index].start), "Acme, 555-0100");
});
