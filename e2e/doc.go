// Package e2e tests peerd and peerctl as real processes on loopback.
//
// The tests build both programs, or use those in the directory PEERD_BIN.
package e2e
