//! How an operator differs between two runs. Only what can alter its output counts.

use std::collections::BTreeSet;

use prober_proto::v1;

use crate::{
    store::{Dataset, RunState},
    variables::Differing,
};

#[derive(Default)]
pub(crate) struct OperatorChange {
    /// Its command, its version or a script that it names.
    pub(crate) code: bool,
    /// The datasets that it reads.
    pub(crate) inputs: bool,
    /// The formats in which it reads and writes, or the fields that are masked.
    pub(crate) settings: bool,
    /// The environment variables that it declares or names, and that differ.
    pub(crate) variables: Vec<String>,
    /// Others that differ, such as the locale. They do so between any two logins, and are no change by themselves.
    pub(crate) commonplace_variables: Vec<String>,
}

impl OperatorChange {
    pub(super) fn between((old_run, old): (&RunState, &Dataset), (new_run, new): (&RunState, &Dataset)) -> Self {
        if old.inputs.is_empty() && new.inputs.is_empty() {
            return Self::default();
        }
        let (was, is) = (&old.operator, &new.operator);
        let inputs = |operator: &v1::Operator| Vec::from_iter(operator.inputs.iter().map(|it| it.dataset.clone()));
        let settings = |operator: &v1::Operator| {
            let read = operator.inputs.iter().filter(|_| inputs(was) == inputs(is)).map(|input| input.format());
            let formats = read.chain([operator.format()]).map(|format| format.max(v1::Format::Lines));
            (Vec::from_iter(formats), BTreeSet::from_iter(operator.redacted.clone()))
        };
        let Differing { required, named, commonplace } =
            Differing::between(was.environment.as_ref(), is.environment.as_ref());
        Self {
            code: fingerprints(old_run, old) != fingerprints(new_run, new),
            inputs: inputs(was) != inputs(is),
            settings: settings(was) != settings(is),
            variables: [required, named].concat(),
            commonplace_variables: commonplace,
        }
    }

    pub(crate) fn is_changed(&self) -> bool {
        self.code || self.inputs || self.settings || !self.variables.is_empty()
    }
}

/// A service may be deployed anew within a run, and then has several.
fn fingerprints<'a>(run: &'a RunState, dataset: &'a Dataset) -> BTreeSet<&'a str> {
    let own = run.captures_of(dataset).filter(|_| !dataset.inputs.is_empty());
    let own = BTreeSet::from_iter(own.map(|capture| capture.operator().fingerprint.as_str()));
    if own.is_empty() { BTreeSet::from([dataset.operator.fingerprint.as_str()]) } else { own }
}
