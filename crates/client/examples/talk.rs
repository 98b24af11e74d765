//! Sends a file to the session `crew`: `cargo run --example talk 127.0.0.1:7400 speech.wav`.

use talkburst_client::{Client, Clip, Event, FloorRequest, JoinOptions, Notification, Progress};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, api, file] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("give the API's address and a file".into());
    };
    let (clip, mut options) = (Clip::open(file.as_ref())?, JoinOptions::new("sip:ann@example.com"));
    options.codecs = clip.codecs();
    let mut ann = Client::new(api)?.join("crew", options).await?;
    let report = |progress| {
        if let Progress::Event(Event::Floor(_, Notification::Granted { .. })) = progress {
            println!("granted");
        }
    };
    let talked = ann.talk(&clip, &FloorRequest::default(), report).await;
    Ok(talked.and(ann.leave().await)?)
}
