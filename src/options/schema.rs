//! Declares a struct of options.
//!
//! ```text
//! schema! {
//!     #[derive(Serialize)]
//!     pub struct Settings(game: &Game) {
//!         /// The number of trajectories.
//!         particles: usize = option(at_least(1), 4096);
//!         /// The particles that move together.
//!         batch: usize = option(at_least(1), particles => "all",
//!             refuse batch > particles => "there are only {particles} particles");
//!     }
//! }
//! ```
//!
//! Each expression sees the struct's parameters and the fields above it. Serialising gives the stored settings.
//!
//! | a field is | meaning |
//! |---|---|
//! | `option(reader, default => "words", refuse condition => "message")` | the comment is its meaning; a constant default needs no words; a refusal applies where the script gave the option |
//! | `group(arguments)` | another such struct, whose options lie in the same map |
//! | `nested(arguments)` | the same, in a map of their own under the field's name |
//! | `derived(value)` | no option, but what follows from them |
//! | `is_given(option)`, `is_empty()` | whether the script set that option, and whether none |

macro_rules! schema {
    ($(#[$attribute:meta])* $visibility:vis struct $name:ident($($parameter:ident: $kind:ty),*) {
        $($(#[doc = $doc:literal])* $(#[serde $serde:tt])? $field:ident: $type:ty = $role:ident $details:tt;)*
    }) => {
        $(#[$attribute])*
        #[allow(dead_code, reason = "some options only feed a derived field")]
        $visibility struct $name { $($(#[doc = $doc])* $(#[serde $serde])? pub $field: $type),* }

        #[allow(dead_code, reason = "a group is only ever read from its owner's map")]
        impl $name {
            pub fn specs() -> Vec<$crate::options::Spec> {
                [$(schema!(@specs $role $details, stringify!($field), $type, concat!($($doc),*))),*].concat()
            }

            /// `owner` is the function or key that takes the map.
            pub fn read(owner: &str, map: &rhai::Dynamic, $($parameter: $kind),*) -> $crate::base::Result<Self> {
                Self::from_given(&$crate::options::Given::new(owner, map, &Self::specs())?, $($parameter),*)
            }

            pub fn from_given(given: &$crate::options::Given, $($parameter: $kind),*) -> $crate::base::Result<Self> {
                $(let $field: $type = schema!(@read $role $details, given, $field, $type);)*
                Ok(Self { $($field),* })
            }
        }
    };

    (@read option($reader:expr, $default:expr $(=> $words:literal)? $(, refuse $refused:expr => $why:literal)* $(,)?),
     $given:ident, $field:ident, $type:ty) => {
        match $given.get::<$type>(stringify!($field), $reader)? {
            Some($field) => {
                $(if $refused { return Err($crate::base::bad_input!($why)); })*
                $field
            }
            None => $default,
        }
    };
    (@read group($($argument:expr),*), $given:ident, $field:ident, $type:ty) => {
        <$type>::from_given($given, $($argument),*)?
    };
    (@read nested($($argument:expr),*), $given:ident, $field:ident, $type:ty) => {{
        let map = $given.get(stringify!($field), $crate::options::read::anything)?;
        <$type>::read(stringify!($field), &map.unwrap_or_else($crate::options::Given::none), $($argument),*)?
    }};
    (@read is_given($option:ident), $given:ident, $field:ident, $type:ty) => {
        $given.get(stringify!($option), $crate::options::read::anything)?.is_some()
    };
    (@read is_empty(), $given:ident, $field:ident, $type:ty) => { $given.is_empty() };
    (@read derived($value:expr), $given:ident, $field:ident, $type:ty) => { $value };

    (@specs option($reader:expr, $default:expr => $words:literal $($rest:tt)*), $name:expr, $type:ty, $doc:expr) => {
        vec![$crate::options::Spec::new($name, $words.to_string(), $doc)]
    };
    (@specs option($reader:expr, $default:expr $(, $($rest:tt)*)?), $name:expr, $type:ty, $doc:expr) => {
        vec![$crate::options::Spec::new($name, $crate::options::Spec::words::<$type>($default), $doc)]
    };
    (@specs group $details:tt, $name:expr, $type:ty, $doc:expr) => { <$type>::specs() };
    (@specs nested $details:tt, $name:expr, $type:ty, $doc:expr) => {
        $crate::options::Spec::new($name, String::new(), $doc).with_nested(<$type>::specs())
    };
    (@specs $no_option:ident $details:tt, $name:expr, $type:ty, $doc:expr) => { Vec::new() };
}
pub(crate) use schema;
