// A MegaTE site router for v1model. docs/wire-format.md has the rules, docs/routers.md the tables.

#include <core.p4>
#include <v1model.p4>

#include "headers.p4"

// Indices of the counter, in the order of OUTCOMES in pyagent/router/service.py.
const bit<32> FORWARDED = 0;
const bit<32> STRIPPED = 1;
const bit<32> REPAIRED = 2;
const bit<32> UNTRUSTED = 3;
const bit<32> BAD_OUTER = 4;
const bit<32> TRUNCATED = 5;
const bit<32> BAD_HOP_NUMBER = 6;
const bit<32> BAD_OFFSET = 7;
const bit<32> BAD_RESERVED = 8;
const bit<32> TTL_EXPIRED = 9;
const bit<32> OUTCOMES = 10;

const port_t NO_PORT = 0;  // ports are numbered from 1, so this one is never up
const bit<32> PORTS = 256;

const bit<8> ICMP_ECHO_REPLY = 0;
const bit<8> ICMP_ECHO = 8;
const bit<8> ICMP_TIME_EXCEEDED = 11;

control Route(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    counter(OUTCOMES, CounterType.packets) outcomes;
    register<bit<1>>(PORTS) port_up;  // one write here repairs every route through a port

    bit<1> trusted = 0;
    address_t own_address = 0;
    port_t primary = NO_PORT;
    port_t backup = NO_PORT;
    port_t egress = NO_PORT;
    bit<1> is_up = 0;
    bit<16> route_size = 0;

    action admit(bit<1> is_trusted, address_t address) {
        trusted = is_trusted;
        own_address = address;
    }
    table ports {
        key = { std.ingress_port: exact; hdr.ethernet.destination: exact; }
        actions = { admit; }
        size = PORTS;
    }

    action to_neighbour(port_t port) { egress = port; }
    table neighbours {
        key = { hdr.next_hop.site: exact; }
        actions = { to_neighbour; }
        size = PORTS;
    }

    action to_prefix(port_t port, port_t backup_port) {
        primary = port;
        backup = backup_port;
    }
    table routes {
        key = { hdr.ip.destination: lpm; }
        actions = { to_prefix; }
        size = 65536;
    }

    action strip() {
        hdr.route.setInvalid();
        hdr.hops_behind.setInvalid();
        hdr.next_hop.setInvalid();
        hdr.hops_ahead.setInvalid();
        hdr.padding.setInvalid();
        hdr.vxlan.flags = hdr.vxlan.flags & ~VXLAN_FLAG_ROUTED;
        hdr.udp.length = hdr.udp.length - route_size;
        hdr.ip.length = hdr.ip.length - route_size;
    }

    action answer_time_exceeded() {
        bit<16> length = IPV4_SIZE + ICMP_SIZE + (bit<16>) hdr.ip.ihl * 4 + UDP_SIZE;
        hdr.icmp_ip = {4, 5, 0, length, 0, 0, 0, 0, 64, PROTOCOL_ICMP, 0, own_address, hdr.ip.source};
        hdr.icmp = {ICMP_TIME_EXCEEDED, 0, 0, 0};
        truncate((bit<32>) (ETHERNET_SIZE + length));
        std.egress_spec = std.ingress_port;
    }

    apply {
        mark_to_drop(std);
        if (!hdr.options.isValid()) { exit; }
        if (!ports.apply().hit) { exit; }

        bit<32> received = std.packet_length - (bit<32>) ETHERNET_SIZE;
        bool sound = hdr.ip.version == 4 && std.checksum_error == 0
            && hdr.ip.length >= (bit<16>) hdr.ip.ihl * 4 && (bit<32>) hdr.ip.length <= received;
        port_t came_through = std.ingress_port;

        if (hdr.vxlan.isValid() && (hdr.vxlan.flags & VXLAN_FLAG_ROUTED) != 0) {
            bit<32> outcome;
            route_size = 4 + (((bit<16>) hdr.route.hop_number * 2 + 3) & ~16w3);
            if (trusted == 0) {
                outcome = UNTRUSTED;
            } else if (!sound || hdr.ip.ihl != 5 || hdr.ip.more_fragments == 1
                       || (bit<32>) hdr.ip.length != received || hdr.udp.length != hdr.ip.length - IPV4_SIZE) {
                outcome = BAD_OUTER;
            } else if (!hdr.route.isValid()) {
                outcome = TRUNCATED;
            } else if (hdr.route.hop_number == 0 || hdr.route.hop_number > MAX_HOPS) {
                outcome = BAD_HOP_NUMBER;
            } else if (hdr.udp.length < UDP_SIZE + VXLAN_SIZE + route_size + ETHERNET_SIZE) {
                outcome = TRUNCATED;
            } else if (hdr.route.offset > hdr.route.hop_number) {
                outcome = BAD_OFFSET;
            } else if (hdr.route.reserved != 0 || (hdr.padding.isValid() && hdr.padding.site != 0)) {
                outcome = BAD_RESERVED;
            } else if (hdr.ip.ttl <= 1) {
                outcome = TTL_EXPIRED;
            } else {
                hdr.udp.checksum = 0;
                if (hdr.next_hop.isValid()) { neighbours.apply(); }
                port_up.read(is_up, (bit<32>) egress);
                if (is_up == 1) {
                    outcome = FORWARDED;
                    hdr.route.offset = hdr.route.offset + 1;
                } else {
                    outcome = hdr.next_hop.isValid() ? REPAIRED : STRIPPED;
                    strip();
                    came_through = NO_PORT;  // the source route brought it, so back may be the right way
                }
            }
            outcomes.count(outcome);
            if (outcome == TTL_EXPIRED) { answer_time_exceeded(); }
            if (outcome >= UNTRUSTED) { exit; }
        } else if (!sound) {
            exit;
        }

        if (is_up == 0) {
            routes.apply();
            egress = primary;
            port_up.read(is_up, (bit<32>) primary);
            if (is_up == 0 || primary == came_through) {
                egress = backup;
                port_up.read(is_up, (bit<32>) backup);
            }
            if (is_up == 0) { exit; }
        }

        if (hdr.ip.ttl > 1) {
            hdr.ip.ttl = hdr.ip.ttl - 1;
            truncate((bit<32>) ETHERNET_SIZE + (bit<32>) hdr.ip.length);  // Ethernet's padding ends here
            std.egress_spec = egress;
        } else if (hdr.udp.isValid() && hdr.ip.fragment_offset == 0) {
            bit<8> icmp_type = hdr.udp.source_port[15:8];
            if (hdr.ip.protocol != PROTOCOL_ICMP || icmp_type == ICMP_ECHO || icmp_type == ICMP_ECHO_REPLY) {
                answer_time_exceeded();
            }
        }
    }
}

control Transmit(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    action address_frame(mac_t source, mac_t destination) {
        hdr.ethernet.source = source;
        hdr.ethernet.destination = destination;
    }
    action drop() { mark_to_drop(std); }
    table peers {
        key = { std.egress_port: exact; }
        actions = { address_frame; drop; }
        const default_action = drop;
        size = PORTS;
    }

    apply { peers.apply(); }
}

V1Switch(Parse(), CheckSums(), Route(), Transmit(), WriteSums(), Deparse()) main;
