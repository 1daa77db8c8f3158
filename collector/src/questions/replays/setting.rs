//! Choosing the environment in which a capture is replayed, and saying how it differs from the capture's own.

use prober_proto::v1;

use crate::variables::Differing;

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
        let Differing { required, named, commonplace } = Differing::between(captured, environment.as_ref());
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
