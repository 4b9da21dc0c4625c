//! Keeps, grows, shrinks and frees its arguments, on the SDK's allocator.

use std::sync::Mutex;

use farcall_guest as _;

wit_bindgen::generate!();

static SLOTS: Mutex<[String; 256]> = Mutex::new([const { String::new() }; _]);

struct Shelf;
export!(Shelf);

impl Guest for Shelf {
    fn put(texts: Vec<(u8, String)>) {
        let mut slots = SLOTS.lock().unwrap();
        texts.into_iter().for_each(|(slot, text)| slots[usize::from(slot)] = text);
    }

    fn change(additions: Vec<(u8, String)>) {
        let mut slots = SLOTS.lock().unwrap();
        for (slot, more) in additions {
            let text = &mut slots[usize::from(slot)];
            if more.is_empty() {
                text.truncate(text.len() / 2);
                text.shrink_to_fit();
            }
            text.push_str(&more);
        }
    }

    fn texts() -> Vec<String> {
        SLOTS.lock().unwrap().to_vec()
    }

    fn pages() -> u32 {
        #[cfg(target_arch = "wasm32")]
        return std::arch::wasm32::memory_size(0) as u32;
        #[cfg(not(target_arch = "wasm32"))]
        unimplemented!("only WebAssembly has pages")
    }
}
