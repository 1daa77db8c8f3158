//! Answers as a graph of records and the steps between them, in other tools' languages.

use std::{
    collections::{HashMap, HashSet},
    fmt::Write,
};

use prober_proto::v1::{Hop, Method, Record, RecordRef, RunRef};
use serde_json::{Map, Value, json};

use crate::{
    commands::why::Answer,
    render::{Focus, basis, record},
    terminal::harmless,
};

const LABEL_WIDTH: usize = 90;

#[derive(Default)]
pub(super) struct Graph {
    nodes: Vec<Node>,
    places: HashMap<RecordRef, usize>,
    steps: Vec<Step>,
    known: HashSet<Step>,
}

struct Node {
    at: RecordRef,
    record: Option<Record>,
    label: String,
    is_source: bool,
    /// For a target: whether its answer was complete, whether it was minimal, and its warnings' codes.
    verdict: Option<(bool, bool, Vec<String>)>,
}

/// One way in which some records gave others. Several into one record are alternatives.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Step {
    name: String,
    /// `None` where the step stands for the whole pipeline.
    method: Option<Method>,
    how: String,
    inputs: Vec<usize>,
    outputs: Vec<usize>,
}

impl Graph {
    pub(super) fn add(&mut self, answer @ Answer { sets, summary }: &Answer) {
        let Some(target) = &answer.subject() else { return };
        let (focus, basis) = (record::focus_on(target), summary.basis.clone().unwrap_or_default());
        let root = self.record(target, &Focus::default());
        summary.together_with.iter().for_each(|partner| _ = self.record(partner, &Focus::default()));
        let warnings = basis.warnings.into_iter().map(|warning| warning.code).collect();
        self.nodes[root].verdict = Some((basis.complete, summary.minimal, warnings));
        let listed = (!summary.records.is_empty()).then_some((summary.kind().name(), &summary.records[..], None));
        let partial = summary.partial_path.as_ref().map(|path| ("", &[][..], Some(path)));
        let sets = sets.iter().map(|set| ("minimal set", &set.records[..], set.path.as_ref()));
        for (name, records, path) in sets.chain(listed).chain(partial) {
            let inputs: Vec<usize> = records.iter().map(|record| self.record(record, &focus)).collect();
            inputs.iter().for_each(|&input| self.nodes[input].is_source = true);
            let Some(path) = path else {
                self.step(Step { name: name.into(), method: None, how: String::new(), inputs, outputs: vec![root] });
                continue;
            };
            path.records.iter().for_each(|record| _ = self.record(record, &focus));
            path.hops.iter().for_each(|hop| self.hop(hop, root));
        }
    }

    fn node(&mut self, at: &RecordRef) -> usize {
        *self.places.entry(at.clone()).or_insert_with(|| {
            self.nodes.push(Node {
                at: at.clone(),
                record: None,
                label: String::new(),
                is_source: false,
                verdict: None,
            });
            self.nodes.len() - 1
        })
    }

    fn record(&mut self, record: &Record, focus: &Focus) -> usize {
        let index = self.node(&record.r#ref.clone().unwrap_or_default());
        if self.nodes[index].record.is_none() {
            self.nodes[index].label = console::strip_ansi_codes(&record::one_line(record, focus, LABEL_WIDTH)).into();
            self.nodes[index].record = Some(record.clone());
        }
        index
    }

    /// The step to a failure has no outputs, and leads to the `root`.
    fn hop(&mut self, hop: &Hop, root: usize) {
        let inputs = hop.inputs.iter().map(|input| self.node(input)).collect();
        let outputs =
            hop.outputs.iter().map(|output| self.node(output)).chain(hop.outputs.is_empty().then_some(root)).collect();
        self.step(Step {
            name: hop.operator.clone(),
            method: Some(hop.method()),
            how: hop.how.clone(),
            inputs,
            outputs,
        });
    }

    fn step(&mut self, step: Step) {
        if self.known.insert(step.clone()) {
            self.steps.push(step);
        }
    }

    /// From each input to its step, and from each step to its outputs.
    fn edges(&self) -> impl Iterator<Item = (String, String)> {
        self.steps.iter().enumerate().flat_map(|(number, step)| {
            let inputs = step.inputs.iter().map(move |input| (format!("r{input}"), format!("s{number}")));
            inputs.chain(step.outputs.iter().map(move |output| (format!("s{number}"), format!("r{output}"))))
        })
    }

    pub(super) fn dot(&self) -> String {
        let label = |lines: Vec<String>| {
            let escape = |line: &String| line.replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;");
            lines.iter().map(escape).collect::<Vec<_>>().join("\\n")
        };
        let mut text = String::from("digraph provenance {\n  node [fontname=\"Helvetica\", fontsize=10];\n");
        for (number, node) in self.nodes.iter().enumerate() {
            let fill =
                node.colour().map(|colour| format!(", style=filled, fillcolor=\"{colour}\"")).unwrap_or_default();
            let _ = writeln!(text, "  r{number} [shape=box{fill}, label=\"{}\"];", label(node.lines()));
        }
        for (number, step) in self.steps.iter().enumerate() {
            let _ = writeln!(text, "  s{number} [shape=ellipse, label=\"{}\"];", label(step.lines()));
        }
        self.edges().fold(text, |text, (from, to)| text + &format!("  {from} -> {to};\n")) + "}"
    }

    pub(super) fn mermaid(&self) -> String {
        let label = |lines: Vec<String>| {
            // A label is read as HTML and as Markdown, so all but the plainest punctuation goes by number.
            let escape = |c: char| match c.is_ascii_punctuation() && !".,-/()".contains(c) {
                true => format!("#{};", c as u32),
                false => c.into(),
            };
            // Mermaid finds line breaks, formulas and icons even after that, so an invisible joiner splits their marks.
            let split = |line: &String| {
                line.replace("\\n", "\\\u{2060}n").replace('$', "$\u{2060}").replace(":fa-", ":\u{2060}fa-")
            };
            lines
                .iter()
                .map(|line| split(line).chars().map(escape).collect::<String>())
                .collect::<Vec<_>>()
                .join("<br/>")
        };
        let mut text = String::from("flowchart TD");
        for (number, node) in self.nodes.iter().enumerate() {
            let _ = write!(text, "\n  r{number}[\"{}\"]", label(node.lines()));
            let _ = node.colour().map(|colour| write!(text, "\n  style r{number} fill:{colour},color:#000"));
        }
        for (number, step) in self.steps.iter().enumerate() {
            let _ = write!(text, "\n  s{number}([\"{}\"])", label(step.lines()));
        }
        self.edges().fold(text, |text, (from, to)| text + &format!("\n  {from} --> {to}"))
    }

    /// PROV-JSON: a record is an entity, and a step is an activity.
    pub(super) fn prov(&self, run: &RunRef) -> Value {
        let entity = |&index: &usize| self.nodes[index].prov_id();
        let mut sections: [(&str, Map<String, Value>); 5] =
            ["entity", "activity", "used", "wasGeneratedBy", "wasDerivedFrom"].map(|name| (name, Map::new()));
        let [(_, entities), (_, activities), (_, used), (_, generated), (_, derived)] = &mut sections;
        entities.extend(self.nodes.iter().map(|node| (node.prov_id(), node.prov_attributes())));
        let relate = |section: &mut Map<String, Value>, letter: char, relation: Value| {
            section.insert(format!("_:{letter}{}", section.len() + 1), relation);
        };
        for (number, step) in self.steps.iter().enumerate() {
            let activity = format!("run:step-{}", number + 1);
            let mut attributes = json!({"prov:label": step.name});
            step.method.iter().for_each(|method| attributes["prober:method"] = method.name().into());
            crate::render::json::set_text(&mut attributes, "prober:how", &step.how);
            activities.insert(activity.clone(), attributes);
            for input in step.inputs.iter().map(entity) {
                relate(used, 'u', json!({"prov:activity": activity, "prov:entity": input}));
            }
            for output in step.outputs.iter().map(entity) {
                relate(generated, 'g', json!({"prov:entity": output, "prov:activity": activity}));
                // An operator that could not be traced read its inputs, but need not have derived anything from them.
                for input in step.inputs.iter().filter(|_| step.method != Some(Method::None)).map(entity) {
                    let relation =
                        json!({"prov:generatedEntity": output, "prov:usedEntity": input, "prov:activity": activity});
                    relate(derived, 'd', relation);
                }
            }
        }
        let run = format!("urn:prober:run:{}/{}/", in_uri(&run.pipeline), in_uri(&run.run));
        let mut document = json!({"prefix": {"prober": "urn:prober:term:", "run": run}});
        for (name, section) in sections.into_iter().filter(|(_, section)| !section.is_empty()) {
            document[name] = section.into();
        }
        document
    }
}

impl Node {
    fn colour(&self) -> Option<&'static str> {
        self.verdict.as_ref().map(|_| "#fde2c8").or(self.is_source.then_some("#d7ecd9"))
    }

    fn lines(&self) -> Vec<String> {
        let place = self.record.as_ref().and_then(record::location).map(|place| format!(" ({place})"));
        let doubt = match self.verdict {
            Some((false, ..)) => "INCOMPLETE answer",
            Some((true, false, _)) => "not shown to be minimal",
            _ => "",
        };
        let lines = [harmless(&(record::id(&self.at) + &place.unwrap_or_default())), self.label.clone(), doubt.into()];
        lines.into_iter().filter(|line| !line.is_empty()).collect()
    }

    fn prov_id(&self) -> String {
        let RecordRef { dataset, position, read_by } = &self.at;
        let reader = if read_by.is_empty() { String::new() } else { format!("/{}", in_uri(read_by)) };
        format!("run:{}/{position}{reader}", in_uri(dataset))
    }

    fn prov_attributes(&self) -> Value {
        let RecordRef { dataset, position, .. } = &self.at;
        let mut attributes =
            json!({"prov:label": record::id(&self.at), "prober:dataset": dataset, "prober:position": position});
        if let Some(record) = self.record.as_ref().filter(|record| !record.missing) {
            attributes["prov:value"] = record.value.as_str().into();
            record::location(record).into_iter().for_each(|place| attributes["prov:location"] = place.into());
            if record.count > 0 {
                attributes["prober:count"] = record.count.into();
            }
        }
        if let Some((complete, minimal, warnings)) = &self.verdict {
            (attributes["prober:complete"], attributes["prober:minimal"]) = ((*complete).into(), (*minimal).into());
            if !warnings.is_empty() {
                attributes["prober:warning"] = warnings.clone().into();
            }
        }
        attributes
    }
}

impl Step {
    fn lines(&self) -> Vec<String> {
        let how = console::truncate_str(&harmless(&self.how), LABEL_WIDTH, "…").into_owned();
        let lines = [harmless(&self.name), self.method.map(basis::method).unwrap_or_default().into(), how];
        lines.into_iter().filter(|line| !line.is_empty()).collect()
    }
}

fn in_uri(name: &str) -> String {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"_-".contains(&byte);
    name.bytes().map(|byte| if is_plain(byte) { (byte as char).into() } else { format!("%{byte:02X}") }).collect()
}
