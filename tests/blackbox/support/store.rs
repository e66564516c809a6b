//! A key-value upstream: PUT, GET, HEAD and DELETE on a path.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use super::{Message, Origin, listed};

pub struct Store {
    pub origin: Origin,
    data: Arc<Mutex<HashMap<String, Vec<u8>>>>,
}

impl Store {
    pub fn named(name: &str) -> Self {
        Self::with(name, |_| None)
    }

    /// `intercept` sees each whole request first, and may respond to it with a status.
    pub fn with(
        name: &str,
        intercept: impl Fn(&Message) -> Option<u16> + Send + Sync + 'static,
    ) -> Self {
        let data = Arc::<Mutex<HashMap<_, _>>>::default();
        let shared = data.clone();
        let origin = Origin::new(name, move |head, conn| {
            let request = conn.body(head)?;
            if let Some(status) = intercept(&request) {
                return conn.respond(status, &[], "");
            }
            let (mut data, path) = (shared.lock().unwrap(), request.target().to_owned());
            let (status, body) = match request.method() {
                "PUT" => (data.insert(path, request.body).map_or(201, |_| 200), Vec::new()),
                "DELETE" => (data.remove(&path).map_or(404, |_| 200), Vec::new()),
                "HEAD" => (data.get(&path).map_or(404, |_| 200), Vec::new()),
                _ => data.get(&path).map_or((404, Vec::new()), |value| (200, value.clone())),
            };
            drop(data);
            conn.respond(status, &[], body)
        });
        Self { origin, data }
    }

    pub fn value(&self, path: &str) -> Option<Vec<u8>> {
        self.data.lock().unwrap().get(path).cloned()
    }

    pub fn set(&self, path: &str, value: &[u8]) {
        self.data.lock().unwrap().insert(path.to_owned(), value.to_vec());
    }
}

pub fn stores_listed(stores: &[Store]) -> String {
    listed(stores.iter().map(|store| &store.origin))
}
