//! How the environment variables of two executions of an operator differ.

use prober_proto::v1;

/// These differ between any two logins and seldom bear on a program, so they are named only if it misbehaves.
const COMMONPLACE: [&str; 6] = ["HOME", "LANG", "LANGUAGE", "PATH", "TZ", "USER"];

/// The names of the variables that differ.
#[derive(Default)]
pub(crate) struct Differing {
    /// Those that the earlier execution declared.
    pub(crate) required: Vec<String>,
    /// The others that its command names.
    pub(crate) named: Vec<String>,
    pub(crate) commonplace: Vec<String>,
}

impl Differing {
    pub(crate) fn between(earlier: Option<&v1::Environment>, later: Option<&v1::Environment>) -> Self {
        let mut differing = Self::default();
        let [then, now] = [earlier, later].map(|side| side.map_or(&[][..], |side| &side.variables));
        let digest = |side: &[v1::Variable], name: &str| side.iter().find(|it| it.name == name).map(|it| it.digest);
        for variable in then.iter().chain(now.iter().filter(|it| digest(then, &it.name).is_none())) {
            let (name, was, is) = (&variable.name, digest(then, &variable.name), digest(now, &variable.name));
            // A variable that only the later one declares, or a side that reports none, leaves nothing to compare.
            let is_comparable = earlier.is_some() && later.is_some() && (was.is_some() || !variable.required);
            match was != is {
                true if variable.required && was.is_some() => differing.required.push(name.clone()),
                true if !is_comparable => {}
                true if COMMONPLACE.contains(&name.as_str()) || name.starts_with("LC_") => {
                    differing.commonplace.push(name.clone())
                }
                true => differing.named.push(name.clone()),
                false => {}
            }
        }
        differing
    }
}
