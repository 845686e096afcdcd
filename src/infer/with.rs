//! Writes a statement's return addresses, each with the variables that later locks use and that can be read there.

use super::ir::GlobalId;
use super::naming::Naming;
use super::operands::{Need, Route, Routes};
use super::primitives::Primitive;
use super::sites::Located;
use super::steps::Callee;
use super::threading::graph::{Anchor, Element, Event, Graph, Holder, Position, Statement};
use super::variables::Variables;
use crate::format::relation::{Relation, Source};
use std::collections::{BTreeMap, BTreeSet};

/// A statement may have 64, and a lock call looks at few.
const MAX_VARIABLES: usize = 8;

fn routes_at(routes: &Routes, at: Position) -> impl Iterator<Item = (Callee, &Route)> {
    routes
        .get(&at)
        .into_iter()
        .flatten()
        .flat_map(|(&callee, routes)| routes.iter().map(move |route| (callee, route)))
}

/// The anchors of the locks that may be asked for while one that this statement takes is held.
pub fn wanted(
    id: GlobalId,
    graph: &Graph,
    routes: &Routes,
    naming: &Naming,
    (at, statement): (Position, &Statement),
) -> BTreeSet<Anchor> {
    let own: Vec<_> = routes_at(routes, at).map(|it| it.1).collect();
    let mut wanted = BTreeSet::new();
    // The callee takes one argument's lock while it holds another's, and has no class for either.
    if own.iter().filter(|route| route.need == Need::Lock).count() > 1 {
        wanted.extend(own.iter().map(|route| route.anchor));
    }
    let anchors = |is_number| {
        let holders = statement.holders.iter().filter(|holder| holder.is_number == is_number);
        BTreeSet::from_iter(holders.map(|holder| holder.address.anchor))
    };
    let (held, numbers) = (anchors(false), anchors(true));
    let indexed =
        BTreeSet::from_iter(graph.elements.iter().filter(|it| numbers.contains(&it.1.index)).map(|it| it.0));
    // The library learns where an array lies from the address of a lock in it.
    let is_readable = |route: &Route| {
        held.contains(&route.anchor) || route.loads.is_empty() && indexed.contains(&route.anchor)
    };
    if !statement.acquires || held.is_empty() && indexed.is_empty() {
        return wanted;
    }
    // The library gets to a neighbour of the lock from that lock.
    let is_neighbour = |route: &Route| matches!(own[..], [it] if it.anchor == route.anchor && route.loads.starts_with(&it.loads));
    graph.follow([at], &mut |at, event| {
        let asking = routes_at(routes, at).filter(|it| {
            !matches!(it.0, Callee::Primitive(Primitive::Unlock | Primitive::Lock { can_block: false, .. }))
        });
        let usable = asking.map(|it| it.1).filter(|route| is_readable(route) && !is_neighbour(route));
        wanted.extend(
            usable
                .filter(|route| route.need == Need::Object || naming.has_class(id, route))
                .map(|route| route.anchor),
        );
        !matches!(event, Event::Released)
    });
    wanted
}

/// A variable that a later lock uses.
pub struct Wanted<'a> {
    pub name: &'a str,
    pub element: Option<Element>,
    /// Where that lock lies in it, if debug information cannot tell the two lock calls apart, as in one macro.
    pub twin_offset: Option<i64>,
}

/// The offset in `anchor` of the lock of a primitive call which has the same two return addresses as `statement`.
pub fn twin_offset(
    graph: &Graph,
    routes: &Routes,
    located: &Located,
    statement: &Statement,
    anchor: Anchor,
) -> Option<i64> {
    let sites = |it: &Statement| match it.chain[..] {
        [call] => Some(located.sites(call)).filter(|sites| sites.len() == 2),
        _ => None,
    };
    let own = sites(statement)?;
    let twins =
        graph.statements().filter(|(_, other)| other.chain != statement.chain && sites(other) == Some(own));
    twins.flat_map(|(at, _)| routes_at(routes, at)).find_map(|(callee, route)| {
        let is_lock = matches!(callee, Callee::Primitive(Primitive::Lock { .. }));
        (is_lock && route.anchor == anchor && route.loads.is_empty()).then_some(route.offset)
    })
}

/// A variable of an entered function may add an address in that function.
pub fn clauses(
    statement: &Statement,
    sites: &BTreeSet<u64>,
    wanted: &BTreeMap<Anchor, Wanted>,
    located: &Located,
    variables: Option<&Variables>,
) -> String {
    let mut clauses: BTreeMap<_, Vec<_>> = sites.iter().map(|&site| (site, Vec::new())).collect();
    for (anchor, &Wanted { name, element, twin_offset }) in wanted.iter().take(MAX_VARIABLES) {
        let mut found = BTreeMap::new();
        let leads_there = |holder: &&Holder| {
            Some(holder.address.anchor)
                == if holder.is_number { element.map(|it| it.index) } else { Some(*anchor) }
        };
        let mut holders: Vec<_> = statement.holders.iter().filter(leads_there).collect();
        holders.sort_by_key(|holder| (holder.is_number, holder.level));
        for holder in holders {
            let is_missing = sites.iter().any(|site| !found.contains_key(site));
            for (&site, depth) in located.sites(statement.chain[holder.level]) {
                let is_useful = sites.contains(&site) || holder.level > 0 && *depth == Some(0) && is_missing;
                if let (Some(variables), Some(depth), true) =
                    (variables, *depth, is_useful && !found.contains_key(&site))
                {
                    let relation = match element.filter(|_| holder.is_number) {
                        Some(_) if holder.variable.is_in_memory => None,
                        Some(element) => variables.element((site, depth), &holder.variable, element.stride),
                        None => variables.relation(
                            (site, depth),
                            &holder.variable,
                            holder.member,
                            -holder.address.offset,
                        ),
                    };
                    found.extend(relation.map(|it| (site, it)));
                }
            }
        }
        // The variable lives through the first call and not through the second, so that one takes the lock in it.
        if let (Some(first), Some(&second), Some(offset)) = (sites.first(), sites.last(), twin_offset)
            && found.contains_key(first)
            && let Ok(offset) = i32::try_from(-offset)
        {
            found.entry(second).or_insert(Relation::Path { source: Source::Held, loads: Vec::new(), offset });
        }
        found.into_iter().for_each(|(site, relation)| {
            clauses.entry(site).or_default().push(format!("{name} = {relation}"))
        });
    }
    let clause = |(site, all): (u64, Vec<String>)| {
        format!(" @{site:#x}{}{}", if all.is_empty() { "" } else { " with " }, all.join(", "))
    };
    clauses.into_iter().map(clause).collect()
}
