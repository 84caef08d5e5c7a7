"""The functions behind `import p2p`, and under the command."""
