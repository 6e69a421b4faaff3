//! A closure's arguments are bound by their places. This finds those whose names say that the user meant otherwise.

/// What each of our arguments is, and the names by which people know it.
const ROLES: [(&str, &str, &[&str]); 6] = [
    ("x", "the player's position", &["x", "pos", "position", "state"]),
    ("y", "another player's position", &["y", "other", "others", "neighbour", "neighbor"]),
    ("m", "the population's mean", &["m", "mean", "means", "avg", "average", "moment", "moments"]),
    ("p", "the density", &["p", "rho", "density", "dens", "pdf"]),
    ("t", "the time", &["t", "time"]),
    (
        "v",
        "a velocity",
        &["v", "u", "vel", "velocity", "speed", "control", "alpha", "action", "dx", "xdot", "x_dot"],
    ),
];

pub fn is_time(name: &str) -> bool {
    ["t", "time"].contains(&name.trim_matches('_').to_lowercase().as_str())
}

fn suits(name: &str, role: &str, is_alone: bool) -> bool {
    let (name, role) = (name.trim_matches('_').to_lowercase(), if role == "u" { "v" } else { role });
    let Some((meant, ..)) = ROLES.iter().find(|(.., names)| names.contains(&name.as_str())) else {
        // A word that is unknown here may mean anything, but few letters stand for a time.
        return role != "t" || name.len() != 1 || name == "s";
    };
    match (role, *meant) {
        // A point may go by many letters, as in `|p| norm2(p)` or `|u, v| dot(u, v)`.
        ("x" | "y", _) if is_alone => *meant != "t",
        ("x" | "y", "x" | "y") => role == *meant,
        ("x" | "y", _) => name.len() == 1 && *meant != "t",
        // The field writes m for a density too.
        ("p", "m") => name == "m",
        ("m", "p" | "v" | "y") => name.len() == 1,
        _ => role == *meant,
    }
}

/// `roles` are the arguments that the closure must take, which the time may follow.
pub fn misnaming(names: &[String], roles: &[&str]) -> Option<String> {
    let bound = || names.iter().zip(roles.iter().chain(&["t"]));
    if bound().all(|(name, role)| suits(name, role, roles.len() == 1)) {
        return None;
    }
    let meaning = |role: &str| match role {
        "u" => "the player's control",
        "v" => "the other player's control",
        _ => ROLES.iter().find(|(known, ..)| *known == role).map_or("", |(_, meaning, _)| *meaning),
    };
    let aside =
        if roles.iter().any(|role| ["u", "v"].contains(role)) { "" } else { ", and none is a velocity" };
    let each: Vec<String> = bound().map(|(name, role)| format!("`{name}` is {}", meaning(role))).collect();
    Some(format!(
        "in `|{}|`, {}. Arguments go by their places{aside}; if that is what you meant, name them `|{}|`",
        names.join(", "),
        each.join(" and "),
        bound().map(|(_, role)| *role).collect::<Vec<_>>().join(", ")
    ))
}
