//! The values of a template's variables. All come from the client's own head, and none is decoded,
//! so none can hold a line break.

use std::borrow::Cow;

use http::HeaderValue;
use http::request::Parts;

use super::client::Scheme;
use super::key;
use crate::config::{Part, Template, Variable};
use crate::headers;
use crate::request_id::RequestId;

pub(super) struct Variables<'a> {
    pub head: &'a Parts,
    pub client_ip: &'a HeaderValue,
    pub scheme: Scheme,
    pub port: Option<u16>,
    pub request_id: &'a dyn Fn() -> RequestId,
}

impl<'a> Variables<'a> {
    /// Empty if the request has none, and for the upstream, which is not known yet.
    pub fn get(&self, variable: &Variable) -> Cow<'a, [u8]> {
        match variable {
            Variable::Key(source) => {
                key::extract(std::slice::from_ref(source), self.head, self.client_ip)
                    .unwrap_or_default()
            }
            Variable::Hostname => headers::hostname(&self.head.headers).into(),
            Variable::Port => {
                self.port.map(|it| it.to_string().into_bytes()).unwrap_or_default().into()
            }
            Variable::Scheme => self.scheme.text().as_bytes().into(),
            Variable::RequestId => (self.request_id)().to_string().into_bytes().into(),
            Variable::Upstream => Cow::default(),
        }
    }

    /// `put` adds a variable's value to the text so far.
    pub fn fill(
        &self,
        template: &Template,
        mut put: impl FnMut(&mut Vec<u8>, &Variable, &[u8]),
    ) -> Vec<u8> {
        let mut filled = Vec::new();
        for part in &template.0 {
            match part {
                Part::Text(text) => filled.extend_from_slice(text.as_bytes()),
                Part::Variable(variable) => put(&mut filled, variable, &self.get(variable)),
            }
        }
        filled
    }
}
