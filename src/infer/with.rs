//! Writes a statement's return addresses, each with the variables that later locks use and that can be read there.

use super::ir::GlobalId;
use super::naming::Naming;
use super::operands::{Need, Route, Routes};
use super::primitives::Primitive;
use super::sites::Located;
use super::steps::Callee;
use super::threading::graph::{Anchor, Element, Event, Graph, Holder, Position, Statement};
use super::variables::Variables;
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

/// `wanted` has the names of the anchors. A variable of an entered function may add an address in that function.
pub fn clauses(
    statement: &Statement,
    sites: &BTreeSet<u64>,
    wanted: &BTreeMap<Anchor, &str>,
    elements: &BTreeMap<Anchor, Element>,
    located: &Located,
    variables: Option<&Variables>,
) -> String {
    let mut clauses: BTreeMap<_, Vec<_>> = sites.iter().map(|&site| (site, Vec::new())).collect();
    for (anchor, name) in wanted.iter().take(MAX_VARIABLES) {
        let mut found = BTreeMap::new();
        let element = elements.get(anchor);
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
        found.into_iter().for_each(|(site, relation)| {
            clauses.entry(site).or_default().push(format!("{name} = {relation}"))
        });
    }
    let clause = |(site, all): (u64, Vec<String>)| {
        format!(" @{site:#x}{}{}", if all.is_empty() { "" } else { " with " }, all.join(", "))
    };
    clauses.into_iter().map(clause).collect()
}
