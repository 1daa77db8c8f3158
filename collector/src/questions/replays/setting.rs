//! Choosing the environment in which a capture is replayed, and saying how it differs from the capture's own.

use prober_proto::v1;

/// These differ between any two logins and seldom bear on a program, so they are named only if it misbehaves.
const COMMONPLACE: [&str; 6] = ["HOME", "LANG", "LANGUAGE", "PATH", "TZ", "USER"];

/// The replicas that are most like a capture.
pub(super) struct Setting {
    pub(super) environment: Option<v1::Environment>,
    /// The declared variables that they do not share with it.
    pub(super) required: Vec<String>,
    /// The others that differ and that its command names.
    pub(super) named: Vec<String>,
    pub(super) commonplace: Vec<String>,
    pub(super) is_unlike: bool,
}

impl Setting {
    pub(super) fn best(captured: Option<&v1::Environment>, offered: Vec<Option<v1::Environment>>) -> Option<Self> {
        let settings = offered.into_iter().map(|environment| Self::new(captured, environment));
        settings.min_by_key(|it| (it.required.len(), it.named.len(), it.commonplace.len(), it.is_unlike))
    }

    fn new(captured: Option<&v1::Environment>, environment: Option<v1::Environment>) -> Self {
        let (mut required, mut named, mut commonplace) = (Vec::new(), Vec::new(), Vec::new());
        let [then, now] = [captured, environment.as_ref()].map(|side| side.map_or(&[][..], |side| &side.variables));
        let digest = |side: &[v1::Variable], name: &str| side.iter().find(|it| it.name == name).map(|it| it.digest);
        for variable in then.iter().chain(now.iter().filter(|it| digest(then, &it.name).is_none())) {
            let (name, was, is) = (&variable.name, digest(then, &variable.name), digest(now, &variable.name));
            // A variable that only the replica declares, or a side that reports none, leaves nothing to compare.
            let is_comparable = captured.is_some() && environment.is_some() && (was.is_some() || !variable.required);
            match was != is {
                true if variable.required && was.is_some() => required.push(name.clone()),
                true if !is_comparable => {}
                true if COMMONPLACE.contains(&name.as_str()) || name.starts_with("LC_") => {
                    commonplace.push(name.clone())
                }
                true => named.push(name.clone()),
                false => {}
            }
        }
        let is_unlike = captured.map(|it| &it.digest) != environment.as_ref().map(|it| &it.digest);
        Self { environment, required, named, commonplace, is_unlike }
    }

    /// What sets its replays apart in memory. Empty for those that are as good as the capture's own.
    pub(super) fn label(&self) -> &str {
        match &self.environment {
            _ if !self.is_unlike => "",
            Some(environment) => &environment.digest,
            None => "unreported",
        }
    }
}
