//! A client of the library that runs by itself, and notes all that happens to it.

use std::sync::{Arc, Mutex};

use talkburst_client::{Event, JoinOptions, Media, Notification, StreamId};

use super::{Server, block_on, eventually, uri};

pub struct Audience {
    events: Arc<Mutex<Vec<Event>>>,
    task: tokio::task::JoinHandle<()>,
}

impl Audience {
    pub fn join(server: &Server, session: &str, user: &str) -> Self {
        let events = Arc::<Mutex<Vec<Event>>>::default();
        let (noted, mut participant) =
            (events.clone(), block_on(server.client.join(session, JoinOptions::new(uri(user)))).unwrap());
        let run = async move {
            while let Ok(event) = participant.next_event().await {
                noted.lock().unwrap().push(event);
            }
        };
        #[allow(clippy::async_yields_async)]
        Self { events, task: block_on(async { tokio::spawn(run) }) }
    }

    pub fn media(&self, stream: StreamId) -> Vec<Media> {
        let of_stream = |event: &Event| match event {
            Event::Media(media) if media.stream == stream => Some(media.clone()),
            _ => None,
        };
        self.events.lock().unwrap().iter().filter_map(of_stream).collect()
    }

    /// Waits for so many more packets than it has now, and returns all.
    #[track_caller]
    pub fn hears(&self, stream: StreamId, count: usize) -> Vec<Media> {
        let before = self.media(stream).len();
        eventually(&format!("{count} packets of {stream} came"), || {
            self.media(stream).len() >= before + count
        });
        self.media(stream)
    }

    /// The addresses that Taken has shown.
    pub fn talkers(&self) -> Vec<String> {
        let address = |event: &Event| {
            if let Event::Floor(_, Notification::Taken(talker)) = event {
                Some(talker.address.clone())
            } else {
                None
            }
        };
        self.events.lock().unwrap().iter().filter_map(address).collect()
    }
}

impl Drop for Audience {
    fn drop(&mut self) {
        self.task.abort();
    }
}
