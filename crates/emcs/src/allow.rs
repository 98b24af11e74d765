//! The allow-list. Whoever may start a retrieval chooses a URL, so without it they could reach all that we can.

use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use ipnet::IpNet;

/// What is not on the public Internet (RFC 6890), and the IPv6 ranges that embed an IPv4 address.
const SPECIAL: &str = "0.0.0.0/8 10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 169.254.0.0/16 172.16.0.0/12 192.0.0.0/24 \
    192.168.0.0/16 198.18.0.0/15 224.0.0.0/3 ::/3 2001::/32 2002::/16 4000::/2 8000::/1";

/// One entry of the allow-list.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Allowed {
    host: Host,
    port: Option<u16>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Host {
    Network(IpNet),
    Name(String),
}

impl FromStr for Allowed {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let host = |text: &str| {
            let bare = text.replace(['[', ']'], "");
            let network =
                bare.parse().ok().or_else(|| Some(IpNet::from(bare.parse::<IpAddr>().ok()?.to_canonical())));
            let is_name = text.contains(|c: char| c.is_ascii_alphabetic())
                && text.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
            network
                .map(Host::Network)
                .or_else(|| is_name.then(|| Host::Name(text.trim_end_matches('.').to_owned())))
        };
        let text = text.trim();
        let with_port =
            || text.rsplit_once(':').and_then(|(name, port)| Some((host(name)?, Some(port.parse().ok()?))));
        let whole = host(text).filter(|_| !text.contains("]:")).map(|host| (host, None));
        let (host, port) =
            whole.or_else(with_port).ok_or("write an address, a network such as 10.1.0.0/16, or a name")?;
        Ok(Self { host, port })
    }
}

impl Allowed {
    /// Whether some address of this name could be admitted, so that it is worth looking up.
    pub(crate) fn may_admit(&self, name: &str, port: u16) -> bool {
        self.port.is_none_or(|only| only == port)
            && match &self.host {
                Host::Network(_) => true,
                Host::Name(own) => own.eq_ignore_ascii_case(name.trim_end_matches('.')),
            }
    }

    /// Whoever runs a name's DNS could point it anywhere, so a name is no way into a private network.
    pub(crate) fn admits(&self, name: &str, address: SocketAddr) -> bool {
        let ip = address.ip().to_canonical();
        self.may_admit(name, address.port())
            && match &self.host {
                Host::Network(network) => network.contains(&ip),
                Host::Name(_) => {
                    !SPECIAL.split(' ').flat_map(str::parse).any(|special: IpNet| special.contains(&ip))
                }
            }
    }
}

#[cfg(test)]
mod tests {
    use super::Allowed;

    #[test]
    fn an_entry_admits_what_it_names_and_nothing_else() {
        let cases = [
            ("10.1.0.0/16", "any", "10.1.2.3:554", true),
            ("10.1.0.0/16", "any", "[::ffff:10.1.2.3]:554", true),
            ("10.1.0.0/16", "10.1.2.3", "10.2.0.1:554", false),
            ("10.1.0.0/16:554", "any", "10.1.2.3:80", false),
            ("10.1.2.3:554", "any", "10.1.2.3:554", true),
            ("fd00::1", "any", "[fd00::1]:1", true),
            ("[fd00::1]:554", "any", "[fd00::1]:554", true),
            ("[fd00::1]:554", "any", "[fd00::1:554]:554", false),
            ("Media.Example", "media.example.", "203.0.113.9:80", true),
            ("media.example:443", "media.example", "[2001:db8::1]:443", true),
            ("media.example", "other.example", "203.0.113.9:80", false),
        ];
        for (entry, name, address, admitted) in cases {
            let entry: Allowed = entry.parse().unwrap();
            assert_eq!(entry.admits(name, address.parse().unwrap()), admitted, "{entry:?} {address}");
        }
        let name: Allowed = "media.example".parse().unwrap();
        for ip in [
            "127.0.0.1",
            "169.254.1.1",
            "192.168.0.1",
            "0.0.0.0",
            "[::1]",
            "[fe80::1]",
            "[fd00::1]",
            "[64:ff9b::a00:1]",
        ] {
            assert!(!name.admits("media.example", format!("{ip}:80").parse().unwrap()), "{ip}");
        }
        for entry in ["", "*", "10.0.0.0/33", "10.0.0", "rtsp://camera", "camera:port"] {
            assert!(entry.parse::<Allowed>().is_err(), "{entry}");
        }
    }
}
