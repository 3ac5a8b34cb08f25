// Package store is the service's data layer, once on pgx and once on database/sql.
package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"

	"github.com/XSAM/otelsql"
	"github.com/exaring/otelpgx"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	_ "github.com/lib/pq" // the driver for database/sql
)

// Store is what the handlers need of a database. Some statements have their values
// written into them, as careless code does, to show that those go no further.
type Store interface {
	// Entries reads a table that may be locked.
	Entries(ctx context.Context) (int, error)
	// Session takes as long as the database is told to sleep.
	Session(ctx context.Context, token string, seconds float64) (int, error)
	// Author, Feed and Tags take 5 ms each.
	Author(ctx context.Context, id int) (int, error)
	Feed(ctx context.Context, id int) (int, error)
	Tags(ctx context.Context, id int) (int, error)
	// Transact calls fn in a transaction, which holds one connection.
	Transact(ctx context.Context, fn func()) error
}

const (
	entries = "SELECT count(*) FROM entries"
	session = "SELECT count(*) FROM sessions, pg_sleep(%f) WHERE token <> '%s'"
	author  = "SELECT count(*) FROM authors, pg_sleep(0.005) WHERE id <> %d"
	feed    = "SELECT count(*) FROM feeds, pg_sleep(0.005) WHERE id <> $1"
	tags    = "SELECT count(*) FROM tags, pg_sleep(0.005) WHERE id <> $1"
)

// Open returns the stores by the name of their driver, each with that many connections.
func Open(ctx context.Context, url string, connections int32, instrument bool) (map[string]Store, error) {
	cfg, err := pgxpool.ParseConfig(url)
	if err != nil {
		return nil, err
	}
	cfg.MaxConns = connections
	open := sql.Open
	if instrument {
		cfg.ConnConfig.Tracer = otelpgx.NewTracer()
		open = func(driver, url string) (*sql.DB, error) { return otelsql.Open(driver, url) }
	}
	pool, err := pgxpool.NewWithConfig(ctx, cfg)
	if err != nil {
		return nil, err
	}
	db, err := open("postgres", url)
	if err != nil {
		return nil, err
	}
	db.SetMaxOpenConns(int(connections))
	db.SetMaxIdleConns(int(connections))
	stores := map[string]Store{"pgx": &pgxStore{pool}, "sql": &sqlStore{db}}
	for _, s := range stores {
		err = errors.Join(err, warmUp(ctx, s, connections))
	}
	return stores, err
}

// warmUp opens so many connections, as a service that has run for a while would have.
func warmUp(ctx context.Context, s Store, connections int32) (err error) {
	if connections == 0 {
		return nil
	}
	outer := s.Transact(ctx, func() { err = warmUp(ctx, s, connections-1) })
	return errors.Join(outer, err)
}

type pgxStore struct{ pool *pgxpool.Pool }

func (s *pgxStore) Entries(ctx context.Context) (n int, err error) {
	err = s.pool.QueryRow(ctx, entries).Scan(&n)
	return n, err
}

func (s *pgxStore) Session(ctx context.Context, token string, seconds float64) (n int, err error) {
	err = s.pool.QueryRow(ctx, fmt.Sprintf(session, seconds, token)).Scan(&n)
	return n, err
}

func (s *pgxStore) Author(ctx context.Context, id int) (n int, err error) {
	err = s.pool.QueryRow(ctx, fmt.Sprintf(author, id)).Scan(&n)
	return n, err
}

func (s *pgxStore) Feed(ctx context.Context, id int) (n int, err error) {
	err = s.pool.QueryRow(ctx, feed, id).Scan(&n)
	return n, err
}

func (s *pgxStore) Tags(ctx context.Context, id int) (n int, err error) {
	err = s.pool.QueryRow(ctx, tags, id).Scan(&n)
	return n, err
}

func (s *pgxStore) Transact(ctx context.Context, fn func()) error {
	return pgx.BeginFunc(ctx, s.pool, func(pgx.Tx) error {
		fn()
		return nil
	})
}

type sqlStore struct{ db *sql.DB }

func (s *sqlStore) Entries(ctx context.Context) (n int, err error) {
	err = s.db.QueryRowContext(ctx, entries).Scan(&n)
	return n, err
}

func (s *sqlStore) Session(ctx context.Context, token string, seconds float64) (n int, err error) {
	err = s.db.QueryRowContext(ctx, fmt.Sprintf(session, seconds, token)).Scan(&n)
	return n, err
}

func (s *sqlStore) Author(ctx context.Context, id int) (n int, err error) {
	err = s.db.QueryRowContext(ctx, fmt.Sprintf(author, id)).Scan(&n)
	return n, err
}

func (s *sqlStore) Feed(ctx context.Context, id int) (n int, err error) {
	err = s.db.QueryRowContext(ctx, feed, id).Scan(&n)
	return n, err
}

func (s *sqlStore) Tags(ctx context.Context, id int) (n int, err error) {
	err = s.db.QueryRowContext(ctx, tags, id).Scan(&n)
	return n, err
}

func (s *sqlStore) Transact(ctx context.Context, fn func()) error {
	tx, err := s.db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	fn()
	return tx.Commit()
}
