//! Makes the session `crew`, and says who talks there: `cargo run --example listen 127.0.0.1:7400`.

use talkburst_client::{Client, Event, JoinOptions, Notification};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let client = Client::new(&std::env::args().nth(1).ok_or("give the API's address")?)?;
    client.create("crew", Default::default()).await?;
    let (mut bob, mut packets) = (client.join("crew", JoinOptions::new("sip:bob@example.com")).await?, 0);
    println!("listening");
    loop {
        match bob.next_event().await? {
            Event::Floor(_, Notification::Taken(talker)) => println!("{} is talking", talker.address),
            Event::Media(_) => packets += 1,
            Event::Floor(_, Notification::Idle) if packets > 0 => {
                println!("{} packets", std::mem::take(&mut packets))
            }
            _ => {}
        }
    }
}
