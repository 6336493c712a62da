//! Just enough of an HTTP/2 client to call Check.
//!
//! A general client spends about as much on a call as the server does, and would be what the benchmark measures.

use std::collections::HashMap;
use std::net::Ipv4Addr;
use std::time::Instant;

use prost::Message;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::Result;
use crate::cases::Case;

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const GOAWAY: u8 = 7;
const WINDOW_UPDATE: u8 = 8;
const END_STREAM: u8 = 1;
const ACK: u8 = 1;
const END_HEADERS: u8 = 4;
const FRAME_HEADER_LEN: usize = 9;
const INITIAL_WINDOW: usize = 65_535;
const RECEIVE_WINDOW: usize = 1 << 24;

/// HPACK: POST, http, and four literals that enter the dynamic table.
const FIRST_HEADERS: &[u8] = b"\x83\x86\x44\x2a/envoy.service.auth.v3.Authorization/Check\x41\x07iamgate\
    \x5f\x10application/grpc\x40\x02te\x08trailers";
/// The same six headers, by index.
const LATER_HEADERS: &[u8] = b"\x83\x86\xc1\xc0\xbf\xbe";

pub(crate) struct Connection {
    socket: TcpStream,
    incoming: Vec<u8>,
    outgoing: Vec<u8>,
    calls: HashMap<u32, Call>,
    next_stream: u32,
    send_window: usize,
    unacknowledged: usize,
}

pub(crate) struct Call {
    pub(crate) due: Instant,
    expects_allow: bool,
    reply: Vec<u8>,
}

/// The one field of a CheckResponse that holds the verdict.
#[derive(Message)]
struct Reply {
    #[prost(message, optional, tag = "1")]
    status: Option<Status>,
}

#[derive(Message)]
struct Status {
    #[prost(int32, tag = "1")]
    code: i32,
}

impl Call {
    pub(crate) fn is_right(&self) -> bool {
        let status = self.reply.get(5..).and_then(|message| Reply::decode(message).ok()?.status);
        status.is_some_and(|status| (status.code == 0) == self.expects_allow)
    }
}

impl Connection {
    pub(crate) async fn open(port: u16) -> Result<Self> {
        let socket = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await?;
        socket.set_nodelay(true)?;
        let mut outgoing = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".to_vec();
        frame(&mut outgoing, SETTINGS, 0, 0, &[]);
        frame(&mut outgoing, WINDOW_UPDATE, 0, 0, &(RECEIVE_WINDOW as u32).to_be_bytes());
        Ok(Self {
            socket,
            incoming: Vec::with_capacity(1 << 17),
            outgoing,
            calls: HashMap::new(),
            next_stream: 1,
            send_window: INITIAL_WINDOW,
            unacknowledged: 0,
        })
    }

    pub(crate) fn in_flight(&self) -> usize {
        self.calls.len()
    }

    /// Queues a check, unless flow control forbids it.
    pub(crate) fn try_send(&mut self, case: &Case, serial: u64, due: Instant) -> bool {
        let Some(window) = self.send_window.checked_sub(case.framed_len()) else { return false };
        self.send_window = window;
        let stream = self.next_stream;
        self.next_stream += 2;
        let headers = if stream == 1 { FIRST_HEADERS } else { LATER_HEADERS };
        frame(&mut self.outgoing, HEADERS, END_HEADERS, stream, headers);
        frame_header(&mut self.outgoing, DATA, END_STREAM, stream, case.framed_len());
        case.write(serial, &mut self.outgoing);
        self.calls.insert(stream, Call { due, expects_allow: case.allowed, reply: Vec::new() });
        true
    }

    pub(crate) async fn flush(&mut self) -> Result<()> {
        self.socket.write_all(&self.outgoing).await?;
        self.outgoing.clear();
        Ok(())
    }

    /// Reads once and hands over the calls that ended. Safe to cancel.
    pub(crate) async fn receive(&mut self, mut ended: impl FnMut(Call)) -> Result<()> {
        if self.socket.read_buf(&mut self.incoming).await? == 0 {
            return Err("the server closed the connection".into());
        }
        let mut rest = self.incoming.as_slice();
        while let Some((header, after)) = rest.split_first_chunk::<FRAME_HEADER_LEN>() {
            let [l0, l1, l2, kind, flags, stream @ ..] = *header;
            let length = u32::from_be_bytes([0, l0, l1, l2]) as usize;
            let Some((payload, after)) = after.split_at_checked(length) else { break };
            rest = after;
            let stream = u32::from_be_bytes(stream);
            match kind {
                DATA => {
                    self.unacknowledged += length;
                    self.calls.get_mut(&stream).ok_or("data on an unknown stream")?.reply.extend(payload);
                }
                SETTINGS if flags & ACK == 0 => frame(&mut self.outgoing, SETTINGS, ACK, 0, &[]),
                PING if flags & ACK == 0 => frame(&mut self.outgoing, PING, ACK, 0, payload),
                WINDOW_UPDATE if stream == 0 => self.send_window += u32::from_be_bytes(payload.try_into()?) as usize,
                GOAWAY => return Err(format!("the server sent GOAWAY: {}", payload.escape_ascii()).into()),
                _ => {}
            }
            let is_last = kind == RST_STREAM || (matches!(kind, DATA | HEADERS) && flags & END_STREAM != 0);
            if is_last && let Some(call) = self.calls.remove(&stream) {
                ended(call);
            }
        }
        let consumed = self.incoming.len() - rest.len();
        self.incoming.drain(..consumed);
        if self.unacknowledged > RECEIVE_WINDOW / 2 {
            let increment = std::mem::take(&mut self.unacknowledged) as u32;
            frame(&mut self.outgoing, WINDOW_UPDATE, 0, 0, &increment.to_be_bytes());
        }
        Ok(())
    }
}

fn frame(out: &mut Vec<u8>, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
    frame_header(out, kind, flags, stream, payload.len());
    out.extend(payload);
}

fn frame_header(out: &mut Vec<u8>, kind: u8, flags: u8, stream: u32, length: usize) {
    out.extend(&(length as u32).to_be_bytes()[1..]);
    out.extend([kind, flags]);
    out.extend(stream.to_be_bytes());
}
