//! What gives gRPC messages their fields: a descriptor set, or the service's own reflection.

use std::{
    collections::HashMap,
    fs,
    path::Path,
    time::{Duration, Instant},
};

use http::{HeaderMap, HeaderValue, Method, header::CONTENT_TYPE};
use parking_lot::Mutex;
use prost::Message;
use prost_reflect::{DescriptorPool, MethodDescriptor};
use prost_types::FileDescriptorProto;
use tokio::sync::OnceCell;
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, ServerReflectionResponse, server_reflection_request::MessageRequest,
    server_reflection_response::MessageResponse,
};

use super::{
    bodies, client,
    envelope::{Outgoing, Shape},
    upstream::Upstream,
};
use crate::Error;

/// Both versions of reflection have the same messages.
const VERSIONS: [&str; 2] = ["v1", "v1alpha"];

const REFLECTION_TIMEOUT: Duration = Duration::from_secs(2);

/// Recording stands still while the service is asked, so one that was too slow is left alone for this long.
const REFLECTION_PAUSE: Duration = Duration::from_secs(10);

pub(crate) struct Schemas {
    pool: OnceCell<DescriptorPool>,
    upstream: Upstream,
    timed_out: Mutex<Option<Instant>>,
}

impl Schemas {
    pub(crate) fn new(upstream: Upstream, descriptor_set: Option<&Path>, reflects: bool) -> Result<Self, Error> {
        let read = |path: &Path| {
            let bytes = fs::read(path).map_err(|error| error.to_string());
            bytes.and_then(|bytes| DescriptorPool::decode(&*bytes).map_err(|error| error.to_string())).map_err(
                |cause| {
                    Error::Settings(format!(
                        "cannot use --descriptor-set {} ({cause}): make it with `protoc --include_imports -o FILE`",
                        path.display()
                    ))
                },
            )
        };
        let pool = descriptor_set.map(read).transpose()?.or_else(|| (!reflects).then(DescriptorPool::new));
        Ok(Self { pool: OnceCell::new_with(pool), upstream, timed_out: Mutex::default() })
    }

    pub(super) fn is_worth_loading(&self) -> bool {
        !self.pool.initialized() && self.timed_out.lock().is_none_or(|at| at.elapsed() > REFLECTION_PAUSE)
    }

    /// Asks the service, unless it has answered before.
    pub(super) async fn load(&self) {
        let loading = self.pool.get_or_try_init(|| self.reflect());
        match tokio::time::timeout(REFLECTION_TIMEOUT, loading).await {
            Ok(Ok(_)) => {}
            Ok(Err(cause)) => tracing::debug!("reflection failed: {cause}"),
            Err(_) => *self.timed_out.lock() = Some(Instant::now()),
        }
    }

    /// `path` is like `/package.Service/Method`.
    pub(super) fn method(&self, path: &str) -> Option<MethodDescriptor> {
        let (service, method) = path.strip_prefix('/')?.split_once('/')?;
        self.pool.get()?.get_service_by_name(service)?.methods().find(|found| found.name() == method)
    }

    /// Fails only if the service cannot be reached. One without reflection gives an empty pool.
    async fn reflect(&self) -> Result<DescriptorPool, String> {
        let mut files: HashMap<String, FileDescriptorProto> = HashMap::new();
        for version in VERSIONS {
            let mut questions = vec![MessageRequest::ListServices(String::new())];
            while !questions.is_empty() {
                for answer in self.ask(version, std::mem::take(&mut questions)).await? {
                    learn(answer, &mut files, &mut questions);
                }
            }
            if !files.is_empty() {
                break;
            }
        }
        let mut pool = DescriptorPool::new();
        if let Err(error) = pool.add_file_descriptor_protos(files.into_values()) {
            tracing::warn!(
                "messages are captured as bytes, since reflection is unusable ({error}): give --descriptor-set"
            );
        }
        Ok(pool)
    }

    async fn ask(&self, version: &str, questions: Vec<MessageRequest>) -> Result<Vec<MessageResponse>, String> {
        let encode =
            |question| ServerReflectionRequest { host: String::new(), message_request: Some(question) }.encode_to_vec();
        let body = bodies::join(Shape::MessageBytes, &questions.into_iter().map(encode).collect::<Vec<_>>(), None)?;
        let path = format!("/grpc.reflection.{version}.ServerReflection/ServerReflectionInfo");
        let headers = HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static("application/grpc"))]);
        let request = Outgoing { method: Method::POST, path, is_http2: true, headers, body };
        let answer = client::call(&self.upstream, request).await?;
        let messages = answer.kind.split(&answer.text, None).map(|split| split.records).unwrap_or_default();
        Ok(messages
            .iter()
            .filter_map(|message| ServerReflectionResponse::decode(&**message).ok()?.message_response)
            .collect())
    }
}

/// Takes in one answer, and adds the questions that it raises.
fn learn(
    answer: MessageResponse,
    files: &mut HashMap<String, FileDescriptorProto>,
    questions: &mut Vec<MessageRequest>,
) {
    match answer {
        MessageResponse::ListServicesResponse(list) => {
            let own = list.service.into_iter().filter(|service| !service.name.starts_with("grpc.reflection."));
            questions.extend(own.map(|service| MessageRequest::FileContainingSymbol(service.name)));
        }
        MessageResponse::FileDescriptorResponse(found) => {
            for file in found.file_descriptor_proto.iter().flat_map(|bytes| FileDescriptorProto::decode(&**bytes)) {
                if !files.contains_key(file.name()) {
                    let unknown = file.dependency.iter().filter(|name| !files.contains_key(*name));
                    questions.extend(unknown.cloned().map(MessageRequest::FileByFilename));
                    files.insert(file.name().to_owned(), file);
                }
            }
        }
        _ => {}
    }
}
